// The ways to start, stop and hurry a rotation, and to revoke, each once on real pods under the chart's RBAC.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { rootManifest } from "../local/testing/roots.ts";
import {
  apply,
  changeMeshConfig,
  deployApp,
  PROJECT,
  postern,
  type TestPod,
  until,
  useNamespace,
} from "./testing/index.ts";
import {
  activeRoot,
  expectNoFailure,
  FIRST_ROOT,
  freezeSidecar,
  inControlPlane,
  openStream,
  returnToFirstRoot,
  rootsOf,
  rotate,
  setRole,
  untilAwaited,
  untilReady,
} from "./testing/roots.ts";

const namespace = useNamespace("rotation-controls");
const URL = "http://api";

let api: TestPod;
let web: TestPod;
let idle: TestPod;
let loads: Awaited<ReturnType<TestPod["startLoad"]>>[];

const certificateOf = async (pod: TestPod) => JSON.parse(await pod.admin("/certs")).certificate;

beforeAll(async () => {
  [api, web, idle] = (await Promise.all(["api", "web", "idle"].map((name) => deployApp({ namespace, name })))).flat();
  await web.untilReaches(URL);
  loads = [await web.startLoad({ url: URL }), await web.startLoad({ url: URL, mode: "fresh", pauseMs: 50 })];
});
afterAll(returnToFirstRoot);

test("roles that are set back in mid-rotation leave the mesh on its old root", async () => {
  const before = await rootsOf(web);
  const thaw = freezeSidecar(idle);
  await apply(rootManifest("abandoned", "passive"));
  await setRole("abandoned", "active");
  await setRole(FIRST_ROOT, "passive");
  await untilAwaited(idle);
  await until("the new root to be trusted", async () => (await rootsOf(web)).length === 2);
  await setRole(FIRST_ROOT, "active");
  await setRole("abandoned", "passive");
  await setRole("abandoned", "inactive");
  thaw();
  await untilReady("abandoned");
  await untilReady(FIRST_ROOT);
  expect(await rootsOf(web)).toEqual(before);
  await inControlPlane("delete", "mrc", "abandoned");
  await expectNoFailure(loads);
});

test("an interrupted rotation to another trust domain resumes", async () => {
  const thaw = freezeSidecar(idle);
  const first = spawn(process.execPath, [join(PROJECT, "bin/postern"), "rotate", "-t", "example.org"]);
  const ended = once(first, "exit");
  await untilAwaited(idle).finally(() => first.kill("SIGKILL"));
  await ended;
  const second = spawn(process.execPath, [join(PROJECT, "bin/postern"), "alpha", "certificate", "rotate", "-y"]);
  onTestFinished(() => void second.kill());
  expect(String((await once(second.stdout, "data"))[0])).toMatch(/^Resuming/);
  thaw();
  expect(await once(second, "exit")).toEqual([0, null]);
  expect(JSON.stringify(await certificateOf(api))).toContain(`spiffe://example.org/api/${namespace}`);
  await expectNoFailure(loads);
});

test.each(["Tresor", "a GitOps tool"])(
  "the policy replaces the key unattended, where %s owns the Secret",
  async (owner) => {
    const { metadata, spec } = await activeRoot();
    const secret = ["secret", spec.provider.tresor.ca.secretRef.name];
    const content = () => inControlPlane("get", ...secret, "-o", "jsonpath={.data}");
    if (owner !== "Tresor") await inControlPlane("annotate", ...secret, "postern.mesh/managed-by=argo");
    const [[oldRoot], oldContent] = [await rootsOf(web), await content()];

    const restore = await changeMeshConfig({ certificate: { rootRotation: { period: "10s" } } });
    await until("a new root", async () => (await rootsOf(web)).some((id) => id !== oldRoot)).finally(restore);
    await until("the old root to go", async () => !(await rootsOf(web)).includes(oldRoot));
    await untilReady(metadata.name);

    expect((await activeRoot()).metadata).toMatchObject({ name: metadata.name, generation: metadata.generation });
    expect((await content()) === oldContent).toBe(owner !== "Tresor");
    await expectNoFailure(loads);
  },
);

test("--force goes on without a frozen sidecar, which catches up later", async () => {
  const thaw = freezeSidecar(idle);
  expect(await rotate("--force", `${namespace}/${idle.name}`)).toMatch(/Going on without .*idle.*will fail/);
  await expectNoFailure(loads);
  thaw();
  await idle.untilReaches(URL);
});

test("--compromised cuts the connections made under the old root", async () => {
  for (const load of loads) await load.stop();
  const [oldRoot] = await rootsOf(api);
  const stream = await openStream(web);
  expect(await rotate("--compromised")).toContain("will be cut");
  await stream.untilCut();
  expect(await rootsOf(api)).not.toContain(oldRoot);
  await web.untilReaches(URL);
});

test("a revoked serial is replaced, and a revoked identity is refused until that is undone", async () => {
  const { serial } = await certificateOf(web);
  let stream = await openStream(web);
  expect(await postern(["revoke", "--serial", serial])).toMatchObject({ code: 0 });
  await stream.untilCut();
  await until("another certificate", async () => (await certificateOf(web)).serial !== serial);
  await web.untilReaches(URL);
  expect(await postern(["revoke", "--serial", serial, "--undo"])).toMatchObject({ code: 0 });

  const identity = ["revoke", "--identity", `${namespace}/web`];
  stream = await openStream(web);
  expect(await postern(identity)).toMatchObject({ code: 0 });
  await stream.untilCut();
  expect((await web.call(URL)).status).not.toBe(200);
  expect((await idle.call(URL)).status).toBe(200);
  expect(await postern([...identity, "--undo"])).toMatchObject({ code: 0 });
  await web.untilReaches(URL);
});
