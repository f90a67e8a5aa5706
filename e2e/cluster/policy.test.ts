// Each policy kind once, on real pods. The details are tested on a local mesh.
import { beforeAll, expect, onTestFinished, test } from "vitest";
import { resource } from "../local/testing/manifests.ts";
import {
  apply,
  changeMeshConfig,
  deployApp,
  get,
  kubectl,
  postern,
  type TestPod,
  until,
  useNamespace,
} from "./testing/index.ts";

const namespace = useNamespace("policy");
const outside = useNamespace("policy-outside", { meshed: false });

let web: TestPod;
let api: TestPod;
let stranger: TestPod;

const account = (name: string) => ({ kind: "ServiceAccount", name, namespace });
const annotate = (annotation: string) => kubectl(["annotate", "namespace", namespace, "--overwrite", annotation]);

/** In force for the rest of the test. */
async function usePolicy(kind: string, spec: object): Promise<void> {
  await apply(resource(kind, "test", spec, namespace));
  onTestFinished(async () => void (await kubectl(["delete", kind, "test", "-n", namespace])));
}

function untilAnswer(from: TestPod, url: string, status: number) {
  return until(`${status} from ${url}`, async () => {
    const answer = await from.call(url);
    if (answer.status !== status) throw new Error(JSON.stringify(answer));
    return answer;
  });
}

beforeAll(async () => {
  const apps = [
    { namespace, name: "web" },
    { namespace, name: "api" },
    { namespace: outside, name: "stranger" },
  ];
  [web, api, stranger] = (await Promise.all(apps.map(deployApp))).flat() as [TestPod, TestPod, TestPod];
  await web.untilReaches("http://api/books/1");
});

test("suggested TrafficTargets, HTTPRouteGroups and TCPRoutes allow what was seen, and no more", async () => {
  onTestFinished(async () => void (await annotate("postern.mesh/access-mode-")));
  const load = await web.startLoad({ url: "http://api/books/2" });
  expect((await web.callTcp("api", 9000, "ping")).received).toBe("ping");
  const suggestion = await postern(["policy", "suggest", "-n", namespace]);
  expect(suggestion).toMatchObject({ code: 0 });
  await apply(suggestion.stdout);
  await kubectl(["wait", "traffictargets", "--all", "-n", namespace, "--for=condition=Ready", "--timeout=2m"]);
  await annotate("postern.mesh/access-mode=enforce");

  expect((await untilAnswer(web, "http://api/admin", 403)).headers["postern-error"]).toBe("access_denied");
  expect(await load.stop()).toMatchObject({ failed: 0, errors: [] });
  expect((await web.call("http://api/books/3")).status).toBe(200);
  expect((await web.callTcp("api", 9000, "ping")).received).toBe("ping");
  // Egress is on, yet a Service that is not granted must not be tried in plaintext.
  expect((await untilAnswer(api, "http://web/", 403)).headers["postern-error"]).toBe("service_not_allowed");
  const { clusterIP } = (await get("service", "web", "-n", namespace)).spec;
  // The refusal is the caller's own sidecar's: the server's would give another code for plaintext.
  for (const address of [clusterIP, `${web.ip}:8080`]) {
    expect(await api.call(`http://${address}/not-granted`)).toMatchObject({
      status: 403,
      headers: { "postern-error": "service_not_allowed" },
    });
  }
  expect((await api.callTcp(clusterIP, 9000, "ping")).received).not.toContain("ping");
  expect(await web.seen()).not.toContain("/not-granted");
  // An address with no sidecar behind it is still egress.
  await api.untilReaches(`http://stranger.${outside}/`);

  const explanation = await postern(["explain", `${namespace}/${web.name}`, `api.${namespace}:80`, "--path", "/admin"]);
  expect(explanation).toMatchObject({
    code: 1,
    stdout: expect.stringContaining(`TrafficTarget ${namespace}/api-8080-from-web`),
  });
});

test("a TrafficSplit sends a Service's calls to its backend", async () => {
  await apply(
    resource("Service", "front", { selector: { app: "none" }, ports: [{ port: 80, appProtocol: "http" }] }, namespace),
  );
  await usePolicy("TrafficSplit", { service: "front", backends: [{ service: "api", weight: 1 }] });
  expect((await web.untilReaches("http://front/")).headers["x-pod"]).toBe(api.name);
});

test("a Retry repeats a failed request", async () => {
  const retryPolicy = { retryOn: "5xx", numRetries: 2, perTryTimeout: "20s", retryBackoffBaseInterval: "1ms" };
  await usePolicy("Retry", {
    source: account("web"),
    destinations: [{ kind: "Service", name: "api", namespace }],
    retryPolicy,
  });
  await until("the Retry to arrive", async () => (await web.admin("/config_dump")).includes("retryOn"));
  expect((await web.call("http://api/retried?status=500")).status).toBe(500);
  expect((await api.seen()).filter((path) => path.startsWith("/retried"))).toHaveLength(3);
});

test("an UpstreamTrafficSetting limits a route's rate", async () => {
  const httpRoutes = [{ path: "/search", rateLimit: { local: { requests: 1, unit: "hour" } } }];
  await usePolicy("UpstreamTrafficSetting", { host: `api.${namespace}.svc.cluster.local`, httpRoutes });
  await untilAnswer(web, "http://api/search", 429);
  expect((await web.call("http://api/other")).status).toBe(200);
});

test("an IngressBackend admits the pods of its source Service", async () => {
  const url = `http://api.${namespace}/from-outside`;
  expect((await stranger.call(url)).status).not.toBe(200);
  await usePolicy("IngressBackend", {
    backends: [{ name: "api", port: { number: 8080, protocol: "http" } }],
    sources: [{ kind: "Service", name: "stranger", namespace: outside }],
  });
  await stranger.untilReaches(url);
  await until(
    "its status",
    async () => (await get("ingressbackend", "test", "-n", namespace)).status.currentStatus === "committed",
  );
});

test("an Egress opens one outside host while enableEgress is off", async () => {
  const host = `stranger.${outside}`;
  await web.untilReaches(`http://${host}/`);
  onTestFinished(await changeMeshConfig({ traffic: { enableEgress: false } }));
  expect((await untilAnswer(web, `http://${host}/`, 403)).headers["postern-error"]).toBe("egress_denied");

  await usePolicy("Egress", { sources: [account("web")], hosts: [host], ports: [{ number: 80, protocol: "http" }] });
  await web.untilReaches(`http://${host}/`);
  expect((await web.callTcp(host, 9000, "ping")).received).toBe("");
  await untilAnswer(api, `http://${host}/`, 403);
});
