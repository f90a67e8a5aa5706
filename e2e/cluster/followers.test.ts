// What holds the mesh's certificates outside a sidecar: an app on the Workload API, and an ingress gateway.
import { setTimeout as sleep } from "node:timers/promises";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { fingerprint } from "../../shared/pki/certificate.ts";
import { readCertificates } from "../../shared/pki/files.ts";
import { resource } from "../local/testing/manifests.ts";
import { peer } from "../peers/path.ts";
import {
  apply,
  changeMeshConfig,
  deployApp,
  get,
  kubectl,
  loadProgramImage,
  podTemplate,
  postern,
  type TestPod,
  until,
  upgrade,
  useNamespace,
} from "./testing/index.ts";
import { expectNoFailure, returnToFirstRoot, rotate } from "./testing/roots.ts";

const namespace = useNamespace("followers");
const outside = useNamespace("followers-gateway", { meshed: false });
const secret = { namespace: outside, name: "gateway-client" };
const PRINCIPAL = `gateway.${outside}.cluster.local`;

let api: TestPod;

/** What go-spiffe has printed in the pod. It checks each SVID against the bundles that came with it. */
async function svids(): Promise<{ id?: string; serial?: string; key?: string; roots?: object; error?: string }[]> {
  const lines = (await api.logs("spiffe")).split("\n").slice(0, -1);
  return lines.map((line) => JSON.parse(line));
}

async function gatewayRoots(): Promise<string[]> {
  const { data } = await get("secret", secret.name, "-n", outside);
  return readCertificates(atob(data["ca.crt"])).map(fingerprint);
}

/** The kubelet refreshes a mounted Secret about once a minute, and also whenever the pod changes. */
function hurryKubelet(pod: TestPod): void {
  let hurrying = true;
  const done = (async () => {
    while (hurrying) {
      await kubectl(["annotate", "pod", pod.name, "-n", pod.namespace, "--overwrite", `touched=${Date.now()}`]);
      await sleep(1000);
    }
  })();
  onTestFinished(() => {
    hurrying = false;
    return done;
  });
}

beforeAll(async () => {
  const image = loadProgramImage(peer("spiffe-client"));
  await upgrade({ osm: { extraSecrets: [secret] } });
  // Neither root nor the sidecar's user, as an app usually is.
  const client = { name: "spiffe", image, args: ["watch"], securityContext: { runAsUser: 2000 } };
  [api] = await deployApp({
    namespace,
    name: "api",
    annotations: { "postern.mesh/workload-api": "enabled" },
    pod: { containers: [...podTemplate({ name: "api" }).spec.containers, client] },
  });
});
afterAll(async () => {
  await returnToFirstRoot();
  await upgrade();
});

test("go-spiffe in a pod gets its own SVID, and follows renewals and a rotation on one stream", async () => {
  const first = await until("an SVID", async () => (await svids())[0]);
  const issued = JSON.parse((await postern(["certs", "-n", namespace, "-o", "json"])).stdout);
  expect(issued.filter(({ serial }) => serial.endsWith(first.serial))).toMatchObject([{ purpose: "workload-api" }]);

  const restore = await changeMeshConfig({ certificate: { serviceCertValidityDuration: "15s" } });
  // The first new key comes from the change of lifetime, and the second from a renewal that fell due.
  await until("two more keys", async () => new Set((await svids()).map(({ key }) => key)).size >= 3).finally(restore);

  await rotate();
  const steps = await until("the old root to go", async () => {
    const seen = (await svids()).map(({ id, roots, error }) => error ?? `${id} ${JSON.stringify(roots)}`);
    const changes = seen.filter((step, index) => step !== seen[index - 1]);
    return changes.length >= 3 && changes;
  });
  expect(steps).toEqual([1, 2, 1].map((count) => `spiffe://cluster.local/api/${namespace} {"cluster.local":${count}}`));
  expect(await api.restarts()).toBe(0);
});

test("a gateway that mounts its Secret in another namespace fails no request in a rotation", async () => {
  const ingressGateway = { subjectAltNames: [PRINCIPAL], validityDuration: "1h", secret };
  const restore = await changeMeshConfig({ certificate: { ingressGateway, rootRotation: { gatewayDelay: "15s" } } });
  onTestFinished(async () => {
    await restore();
    const listing = ["get", "secret", secret.name, "-n", outside, "--ignore-not-found"];
    await until("the Secret to go with its setting", async () => !(await kubectl(listing)));
  });
  const [oldRoot] = await until("the gateway's Secret", gatewayRoots);
  const backends = [{ name: "api", port: { number: 8080, protocol: "https" } }];
  const sources = [{ kind: "AuthenticatedPrincipal", name: PRINCIPAL }];
  await apply(resource("IngressBackend", "api", { backends, sources }, namespace));
  const tls = { servername: `api.${namespace}.cluster.local`, secretMount: "/tls" };
  const [gateway] = await deployApp({
    namespace: outside,
    name: "gateway",
    container: { volumeMounts: [{ name: "tls", mountPath: tls.secretMount }] },
    pod: { volumes: [{ name: "tls", secret: { secretName: secret.name } }] },
  });
  const url = `https://api.${namespace}:80/`;
  await gateway.untilReaches(url, { tls });
  const load = await gateway.startLoad({ url, tls, mode: "fresh", connections: 1, pauseMs: 50 });

  hurryKubelet(gateway);
  await rotate();

  await expectNoFailure([load]);
  await load.stop();
  const { roots } = JSON.parse(await api.admin("/certs"));
  expect(await gatewayRoots()).toEqual([roots[0].sha256]);
  expect(roots[0].sha256).not.toBe(oldRoot);
});
