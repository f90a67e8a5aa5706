// The life of an installation, in order. This file runs last, and leaves no mesh behind.
import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync, symlinkSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { startController } from "../../controller/controller.ts";
import { openKubernetesStore } from "../../controller/store/kubernetes/index.ts";
import { createLogger } from "../../shared/log.ts";
import { makeCa, type TestCa } from "../../shared/pki/testing/index.ts";
import { FaultyLink } from "./testing/faulty-link.ts";
import {
  APP_IMAGE,
  apply,
  appManifests,
  CONTROL_PLANE,
  changeMeshConfig,
  controllerPods,
  deployApp,
  get,
  helm,
  kubectl,
  PROJECT,
  run,
  type TestPod,
  until,
  useNamespace,
} from "./testing/index.ts";

const namespace = useNamespace("upgrade");
const unpacked = mkdtempSync(join(tmpdir(), "postern-package-"));
const ROUTES_CRD = "httproutegroups.specs.smi-spec.io";
let web: TestPod;
let api: TestPod;
let rootBefore: object;

/** The CLI as npm ships it, so that a chart file missing from the package fails these tests. */
async function packaged(...args: string[]) {
  return run(process.execPath, [join(unpacked, "package/bin/postern"), ...args]);
}

async function succeeds(...args: string[]) {
  const { code, stdout, stderr } = await packaged(...args);
  expect(code, stdout + stderr).toBe(0);
}

const rootSecrets = async () =>
  (await get("secrets", "-n", CONTROL_PLANE)).items
    .filter(({ data }) => data?.["private.key"])
    .map(({ data }) => data["ca.crt"])
    .sort();
const trustedRoots = async () =>
  (await get("configmap", "postern-trust", "-n", namespace)).data["ca.crt"].match(/-----BEGIN[^-]+-----[^-]+/g);
const trialPod = async () =>
  JSON.parse(
    await kubectl(["run", "trial", `--image=${APP_IMAGE}`, "-n", namespace, "--dry-run=server", "-o", "json"]),
  );

function caSecret(secretNamespace: string, ca: TestCa) {
  const stringData = {
    "ca.crt": ca.cert,
    "private.key": ca.key,
    expiration: new Date(ca.certificate.notAfter).toISOString(),
  };
  return {
    apiVersion: "v1",
    kind: "Secret",
    metadata: { namespace: secretNamespace, name: "osm-ca-bundle" },
    stringData,
  };
}

beforeAll(async () => {
  const deployed = Promise.all(["web", "api"].map((name) => deployApp({ namespace, name })));
  const { stdout } = await run("npm", [
    "pack",
    "--ignore-scripts",
    "--silent",
    `--pack-destination=${unpacked}`,
    PROJECT,
  ]);
  execFileSync("tar", ["-xzf", stdout.trim().split("\n").at(-1)], { cwd: unpacked });
  symlinkSync(join(PROJECT, "node_modules"), join(unpacked, "node_modules"));
  [[web], [api]] = await deployed;
  await web.untilReaches("http://api");
  rootBefore = await trustedRoots();
});

afterAll(() => rmSync(unpacked, { recursive: true }));

test("two replicas share one root, under a disruption budget", async () => {
  expect(await controllerPods()).toHaveLength(2);
  expect(rootBefore).toHaveLength(1);
  expect((await get("pdb", "osm-controller-pdb", "-n", CONTROL_PLANE)).status.disruptionsAllowed).toBe(1);
});

test("a rolling update of the controller under load fails no request and no injection", async () => {
  const before = await controllerPods();
  const load = await web.startLoad({ url: "http://api", mode: "fresh" });
  let rolling = true;
  const injecting = (async () => {
    while (rolling) {
      expect((await trialPod()).spec.initContainers).toHaveLength(2);
      await new Promise((resolve) => setTimeout(resolve, 300));
    }
  })();
  const rolled = succeeds("mesh", "upgrade", "--set", "osm.osmController.podLabels.revision=second")
    .then(() =>
      kubectl([
        "wait",
        "--for=delete",
        ...before.map(({ name }) => `pod/${name}`),
        "-n",
        CONTROL_PLANE,
        "--timeout=180s",
      ]),
    )
    .finally(() => {
      rolling = false;
    });
  await Promise.all([injecting, rolled]);
  expect(await load.stop()).toMatchObject({ errors: [], succeeded: expect.toSatisfy((count) => count > 0) });
  expect(await controllerPods()).toHaveLength(2);
  expect(await trustedRoots()).toEqual(rootBefore);
});

test("a caBundle that is overwritten is reported and repaired, with no restart", async () => {
  const configuration = ["mutatingwebhookconfiguration", "osm-webhook-osm"];
  const caBundle = async () => (await get(...configuration)).webhooks[0].clientConfig.caBundle;
  const [right, controllers] = [await caBundle(), await controllerPods()];
  const repairs = async () => (await get("events", "--field-selector=reason=CABundleRepaired")).items.length;
  await until("the repair to be reported", async () => {
    const patch = [{ op: "replace", path: "/webhooks/0/clientConfig/caBundle", value: btoa(makeCa().cert) }];
    await kubectl(["patch", ...configuration, "--type=json", "-p", JSON.stringify(patch)]);
    await until("the repair", async () => (await caBundle()) === right);
    return (await repairs()) > 0;
  });
  await until("injection", async () => (await trialPod()).spec.initContainers);
  expect(await Promise.all(controllers.map((pod) => pod.restarts()))).toEqual([0, 0]);
});

test("with the controller stopped, proxies go on serving and enforcing, and show that they are stale", async () => {
  const account = (name: string) => ({ kind: "ServiceAccount", name, namespace });
  const metadata = { namespace, name: "books" };
  await apply([
    appManifests({ namespace, name: "never-called", service: { selector: { app: "api" } } })[1],
    {
      apiVersion: "specs.smi-spec.io/v1alpha4",
      kind: "HTTPRouteGroup",
      metadata,
      spec: { matches: [{ name: "books", pathRegex: "/books" }] },
    },
    {
      apiVersion: "access.smi-spec.io/v1alpha3",
      kind: "TrafficTarget",
      metadata,
      spec: {
        destination: account("api"),
        sources: [account("web")],
        rules: [{ kind: "HTTPRouteGroup", name: "books", matches: ["books"] }],
      },
    },
  ]);
  await changeMeshConfig({ traffic: { enablePermissiveTrafficPolicyMode: false } });
  await until("the policy", async () => (await web.call("http://api/admin")).status === 403);
  await until(
    "the new Service's endpoint",
    async () =>
      JSON.parse(await web.admin("/config_dump")).services[`${namespace}/never-called:80`].endpoints.length > 0,
  );
  await until("the server to know of it", async () =>
    JSON.parse(await api.admin("/config_dump")).inbound[0].services.includes("never-called"),
  );
  const { metadata: stored, status } = await until("a status", async () => {
    const target = await get("traffictarget", "books", "-n", namespace);
    return target.status?.conditions && target;
  });
  expect(status.observedGeneration).toBe(stored.generation);

  await kubectl(["scale", "deployment/osm-controller", "-n", CONTROL_PLANE, "--replicas=0"]);
  await kubectl(["wait", "--for=delete", "pods", "-l", "app=osm-controller", "-n", CONTROL_PLANE, "--timeout=180s"]);
  await until("the staleness", async () =>
    /^postern_config_staleness_seconds(\{.*\})? (?!0$)/m.test(await web.admin("/stats/prometheus")),
  );
  expect((await web.call("http://never-called/books")).status).toBe(200);
  expect((await web.call("http://api/admin")).status).toBe(403);
  expect(await packaged("check")).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/failed +controller: 0 of 0.*\n +fix: kubectl scale/),
  });
});

test("an upgrade with the controller down updates the CRDs, keeps objects, settings and root, and proxies catch up", async () => {
  const fields = "/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/matches/items/properties";
  const schema = async () => (await get("crd", ROUTES_CRD)).spec.versions[0].schema;
  const current = await schema();
  await kubectl([
    "patch",
    "crd",
    ROUTES_CRD,
    "--type=json",
    "-p",
    JSON.stringify([{ op: "remove", path: `${fields}/headers` }]),
  ]);
  await apply(appManifests({ namespace, name: "added-meanwhile", service: { selector: { app: "api" } } })[1]);

  await succeeds("mesh", "upgrade");
  expect(await schema()).toEqual(current);
  expect((await get("httproutegroup", "books", "-n", namespace)).spec.matches).toEqual([
    { name: "books", pathRegex: "/books" },
  ]);
  expect(await trustedRoots()).toEqual(rootBefore);
  expect(await controllerPods()).toHaveLength(2);
  await web.untilReaches("http://added-meanwhile/books");
  expect((await web.call("http://api/admin")).status).toBe(403);
  expect([await web.restarts(), await api.restarts()]).toEqual([0, 0]);
});

test("uninstalling blocks no pod's creation, and keeps the root", async () => {
  const roots = await rootSecrets();
  expect(await packaged("uninstall", "mesh")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("give --force"),
  });
  await helm(["uninstall", "osm", "-n", CONTROL_PLANE, "--wait"]);
  await until("a pod to be admitted as it is", async () => (await trialPod()).spec.initContainers === undefined);
  expect(roots).not.toEqual([]);
  expect(await rootSecrets()).toEqual(roots);
  await kubectl(["delete", "deployments", "--all", "-n", namespace]);
  await kubectl(["delete", "namespace", CONTROL_PLANE, "--wait=false"]);
});

test("an issuer's Secret that changes while its watch events are lost is put to use, and a metric shows its expiry", async () => {
  const [first, second] = [400, 800].map((days) => makeCa({ notAfter: Date.now() + days * 86_400_000 }));
  await apply(caSecret(namespace, first));
  const link = new FaultyLink();
  link.losing = '"osm-ca-bundle"';
  const log = createLogger("test", () => {});
  const store = await openKubernetesStore({
    api: await link.connect(),
    controlPlaneNamespace: namespace,
    meshName: "other",
    replica: "test",
    log,
  });
  const anyPort = { host: "127.0.0.1", port: 0 };
  const controller = await startController({
    store,
    log,
    replica: "test",
    inCluster: true,
    http: anyPort,
    proxies: { ...anyPort, serverName: "controller.test" },
  });
  onTestFinished(async () => {
    await controller.close();
    await store.close();
    link.close();
  });
  const expiry = async () =>
    (await controller.registry.getSingleMetric("postern_issuer_expiry_timestamp_seconds").get()).values[0].value * 1000;
  expect(await expiry()).toBe(first.certificate.notAfter);
  await apply(caSecret(namespace, second));
  await until("the new issuer", async () => (await expiry()) === second.certificate.notAfter);
});

test("an installation takes over OSM's root and CRDs, and leaves Kuma's CRD alone", async () => {
  const controlPlane = "--osm-namespace=moved";
  const ca = makeCa({ keyType: "rsa-2048", commonName: "osm-ca.openservicemesh.io" });
  const asOthersLeftIt = (name: string, spec: object) =>
    kubectl([
      "patch",
      "crd",
      name,
      "--type=merge",
      "-p",
      JSON.stringify({ metadata: { labels: { "postern.mesh/crd": null } }, spec }),
    ]);
  const open = {
    served: true,
    schema: { openAPIV3Schema: { type: "object", "x-kubernetes-preserve-unknown-fields": true } },
  };
  await asOthersLeftIt("meshaccesslogs.kuma.io", { versions: [{ name: "v1alpha1", storage: true, ...open }] });
  onTestFinished(async () => void (await kubectl(["delete", "crd", "meshaccesslogs.kuma.io"])));
  // OSM's CRDs convert through a webhook that goes when OSM does.
  const webhook = {
    conversionReviewVersions: ["v1"],
    clientConfig: { service: { namespace: "moved", name: "osm-bootstrap" } },
  };
  await asOthersLeftIt(ROUTES_CRD, { conversion: { strategy: "Webhook", webhook } });
  await kubectl(["create", "namespace", "moved"]);
  await apply(caSecret("moved", ca));

  await succeeds("install", controlPlane, "--atomic", "--set=OpenServiceMesh.enableEgress=false");
  await until(
    "OSM's root to be the mesh's",
    async () => (await trustedRoots()).join() === ca.cert.match(/-----BEGIN[^-]+-----[^-]+/)[0],
  );
  expect((await get("meshconfig", "osm-mesh-config", "-n", "moved")).spec.traffic.enableEgress).toBe(false);
  expect((await get("crd", ROUTES_CRD)).spec.conversion.strategy).toBe("None");
  const [pod] = await deployApp({ namespace, name: "web" });
  expect((await pod.untilReaches("http://web")).body).toContain("spiffe://cluster.local/web/");
  expect(await packaged("install", "--mesh-name=second", "--osm-namespace=default")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("a mesh is already installed in namespace moved"),
  });

  await succeeds("uninstall", "mesh", controlPlane, "--force", "--delete-cluster-wide-resources", "--delete-namespace");
  const left = async () => (await get("crds", "-l", "app.kubernetes.io/name=openservicemesh.io")).items;
  await until("our CRDs to go", async () => (await left()).length === 1);
  expect((await left())[0].spec.versions[0].schema).toEqual(open.schema);
});
