import { expect, onTestFinished, test } from "vitest";
import { VERSION } from "../../shared/version.ts";
import { CONTROL_PLANE, deployApp, get, kubectl, postern, type TestPod, useNamespace } from "./testing/index.ts";

const namespace = useNamespace("cli", { meshed: false });
let app: TestPod;

async function json(...args: string[]) {
  const { stdout, stderr } = await postern([...args, "-o", "json"]);
  expect(stderr).toBe("");
  return JSON.parse(stdout);
}

const failure = (why: string) => ({ code: 1, stderr: expect.stringContaining(why) });

test("namespace add refuses a list with a slip in it, and changes nothing", async () => {
  const [typo, controlPlane] = await Promise.all(
    ["nowhere", CONTROL_PLANE].map((other) => postern(["namespace", "add", namespace, other])),
  );
  expect(typo).toMatchObject(failure('namespace "nowhere" does not exist'));
  expect(controlPlane).toMatchObject(failure("it holds the control plane"));
  expect((await get("namespace", namespace)).metadata.labels["openservicemesh.io/monitored-by"]).toBeUndefined();
});

test("after namespace add, new pods are meshed, and the lists show it", async () => {
  expect((await postern(["namespace", "add", namespace])).code).toBe(0);
  const [pods, namespaces, meshes, version] = await Promise.all([
    deployApp({ namespace, name: "app" }),
    postern(["ns", "list"]),
    json("mesh", "list"),
    json("version"),
  ]);
  [app] = pods;
  expect(app.manifest.metadata.labels["osm-proxy-uuid"]).toBeDefined();
  expect(namespaces.stdout).toMatch(/^NAMESPACE +MESH +SIDECAR-INJECTION$[\s\S]*^cli +osm +enabled$/m);
  expect(meshes).toEqual([
    { name: "osm", namespace: CONTROL_PLANE, version: VERSION, namespaces: expect.arrayContaining([namespace]) },
  ]);
  expect(version).toEqual({ client: VERSION, meshes: [{ name: "osm", namespace: CONTROL_PLANE, version: VERSION }] });
});

test("proxy get prints an admin route, and says what is wrong otherwise", async () => {
  const [dump, noRoute, noPod] = await Promise.all([
    json("proxy", "get", "config_dump", app.name, "-n", namespace),
    postern(["proxy", "get", "nothing", app.name, "-n", namespace]),
    postern(["proxy", "get", "certs", "nobody", "-n", namespace]),
  ]);
  expect(dump.self.pod).toBe(app.name);
  expect(noRoute).toMatchObject(failure("answered 404"));
  expect(noPod).toMatchObject(failure("there is no pod nobody"));
});

test("metrics enable and disable set the scrape annotations of running pods", async () => {
  const scraped = async () => (await get("pod", app.name, "-n", namespace)).metadata.annotations["prometheus.io/port"];
  await json("metrics", "enable", "--namespace", namespace);
  expect(await scraped()).toBe("15010");
  await json("metrics", "disable", "--namespace", namespace);
  expect(await scraped()).toBeUndefined();
});

test("check passes, and names the fix for a namespace whose pods cannot be meshed", async () => {
  expect((await json("check")).checks.filter(({ result }) => result !== "ok")).toEqual([]);
  await kubectl(["label", "namespace", namespace, "pod-security.kubernetes.io/enforce=baseline"]);
  onTestFinished(
    async () => void (await kubectl(["label", "namespace", namespace, "pod-security.kubernetes.io/enforce-"])),
  );
  const { code, stdout } = await postern(["check"]);
  expect(code).toBe(1);
  expect(stdout).toMatch(/failed +injector: Pod Security in cli.*\n +fix: kubectl label namespace cli/);
});

test("an ignored namespace's pods get no sidecar, and remove clears every mark", async () => {
  await json("namespace", "ignore", namespace);
  const trial = ["run", "trial", "--image=none", "-n", namespace, "--dry-run=server", "-o", "json"];
  await expect
    .poll(async () => JSON.parse(await kubectl(trial)).spec.initContainers, { timeout: 60_000 })
    .toBeUndefined();
  await json("namespace", "remove", namespace);
  const { labels, annotations } = (await get("namespace", namespace)).metadata;
  expect(JSON.stringify({ labels, annotations })).not.toContain("openservicemesh.io");
});
