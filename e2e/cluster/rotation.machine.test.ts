// Two controller replicas, steady traffic of three kinds, and one rotation after another.
import { setTimeout as sleep } from "node:timers/promises";
import { beforeAll, expect, test } from "vitest";
import { callWith, certificateFrom, rootManifest } from "../local/testing/roots.ts";
import {
  apply,
  CONTROL_PLANE,
  deployApp,
  get,
  kubectl,
  leaderPod,
  postern,
  type TestPod,
  until,
  useNamespace,
} from "./testing/index.ts";
import { processOf } from "./testing/processes.ts";
import {
  activeRoot,
  expectNoFailure,
  FIRST_ROOT,
  freezeSidecar,
  inControlPlane,
  meshRoots,
  openStream,
  rootsOf,
  setRole,
  untilAwaited,
  untilReady,
} from "./testing/roots.ts";

const SECOND = "osm-mesh-root-certificate-2";
const namespace = useNamespace("rotation");
const URL = "http://api";

let api: TestPod;
let web: TestPod;
let idle: TestPod;
let loads: Awaited<ReturnType<TestPod["startLoad"]>>[];
let fromFirstRoot: { cert: string; key: string };

const callWithFirstRoot = () => callWith(fromFirstRoot, 8080, `api.${namespace}.svc.cluster.local`, api.ip);

beforeAll(async () => {
  [api, web, idle] = (await Promise.all(["api", "web", "idle"].map((name) => deployApp({ namespace, name })))).flat();
  await web.untilReaches(URL);
  const { data } = await get("secret", "osm-ca-bundle", "-n", CONTROL_PLANE);
  fromFirstRoot = await certificateFrom(
    { cert: atob(data["ca.crt"]), key: atob(data["private.key"]) },
    `spiffe://cluster.local/web/${namespace}`,
  );
  expect(await callWithFirstRoot()).toBe("HTTP/1.1 200 OK");
  loads = [
    await web.startLoad({ url: URL, mode: "keep-alive", method: "POST", body: "x" }),
    await web.startLoad({ url: URL, mode: "fresh", pauseMs: 50 }),
    await web.startLoad({ url: "tcp://api:9000", mode: "tcp", connections: 1, pauseMs: 100 }),
  ];
});

test("the steps of OSM's guide, applied back to back", async () => {
  await expect(apply(rootManifest(SECOND, "active"))).rejects.toThrow("already active");
  await apply(rootManifest(SECOND, "passive", { spiffeEnabled: false, trustDomain: "cluster.local" }));
  await expect(setRole(FIRST_ROOT, "inactive")).rejects.toThrow("make it passive first");
  await expect(inControlPlane("delete", "mrc", FIRST_ROOT)).rejects.toThrow("cannot be deleted");
  await setRole(SECOND, "active");
  await setRole(FIRST_ROOT, "passive");
  await setRole(FIRST_ROOT, "inactive");
  await untilReady(FIRST_ROOT);
  await untilReady(SECOND);
  expect(await inControlPlane("get", "meshrootcertificate")).toMatch(
    new RegExp(`ROLE +STATE +ACKNOWLEDGED +EXPIRES[^]*${SECOND} +active +active +(\\d+)/\\1 +20\\d\\d-`),
  );
  await inControlPlane("delete", "mrc", FIRST_ROOT);
  await inControlPlane("delete", "secret", "osm-ca-bundle");
  await expectNoFailure(loads);
});

test("a rotation waits for a frozen sidecar, and names it", async () => {
  const thaw = freezeSidecar(idle);
  const rotation = postern(["rotate", "--delete", "--key-type", "rsa-2048"]);
  const waiting = async () => {
    const { spec, status } = await get("mrc", SECOND, "-n", CONTROL_PLANE);
    return (
      spec.role === "inactive" &&
      status.waitingFor.map(({ name }: { name: string }) => name).join() === `${namespace}/${idle.name}`
    );
  };
  await until("the laggard to be named", waiting);
  await sleep(3000);
  expect(await waiting()).toBe(true);
  await expect(inControlPlane("delete", "mrc", SECOND)).rejects.toThrow("still depend");
  thaw();
  expect(await rotation).toMatchObject({ code: 0 });
  await expectNoFailure(loads);
});

test("a rotation waits no longer for a laggard whose pod has been deleted", async () => {
  const [leaving] = await deployApp({ namespace, name: "leaving" });
  process.kill(processOf("sidecar", leaving.name), "SIGSTOP");
  const rotation = postern(["rotate", "--delete"]);
  await untilAwaited(leaving);
  await kubectl(["delete", "pod", leaving.name, "-n", namespace, "--grace-period=1"]);
  await kubectl(["delete", "deployment", "leaving", "-n", namespace, "--wait=false"]);
  expect(await rotation).toMatchObject({ code: 0 });
  await expectNoFailure(loads);
});

test("a rotation goes on when the leader is killed", async () => {
  const provider = { tresor: { ca: { secretRef: { name: "osm-ca-bundle", namespace: CONTROL_PLANE } } } };
  await apply(rootManifest(FIRST_ROOT, "inactive", { provider }));
  const { metadata } = await activeRoot();
  const leader = await leaderPod();
  // Holds the rotation in its first step, so that the kill is sure to come in the middle.
  const thaw = freezeSidecar(idle);
  const rotation = postern(["rotate", "--delete", "-c", FIRST_ROOT]);
  await until(
    "the roles to be set",
    async () => (await get("mrc", metadata.name, "-n", CONTROL_PLANE)).spec.role === "inactive",
  );
  process.kill(processOf("controller", leader), "SIGKILL");
  thaw();
  expect(await rotation).toMatchObject({ code: 0 });
  expect(await meshRoots()).toMatchObject([{ metadata: { name: FIRST_ROOT }, status: { state: "active" } }]);
  await expectNoFailure(loads);
});

test("deleting the root's Secret and restarting the controller, as OSM's guide says, is a safe rotation too", async () => {
  const [before] = await rootsOf(web);
  await inControlPlane("delete", "secret", "osm-ca-bundle");
  await inControlPlane("rollout", "restart", "deploy", "osm-controller");
  await inControlPlane("rollout", "status", "deploy", "osm-controller");
  await until("the old root to go", async () => !(await rootsOf(web)).includes(before));
  await untilReady(FIRST_ROOT);
  await inControlPlane("get", "secret", "osm-ca-bundle");
  await expectNoFailure(loads);
});

test("afterwards nothing has restarted, the old root is refused, injection works and a restarted sidecar returns", async () => {
  for (const load of loads) expect((await load.stop()).errors).toEqual([]);
  expect(await Promise.all([api, web, idle].map((pod) => pod.restarts()))).toEqual([0, 0, 0]);
  expect(await callWithFirstRoot()).toContain("unknown ca");

  process.kill(processOf("sidecar", idle.name), "SIGKILL");
  const [fresh] = await deployApp({ namespace, name: "fresh" });
  await fresh!.untilReaches(URL);
  await until("the restart", async () => (await idle.restarts()) === 1);
  await idle.untilReaches(URL);
});

test("a revoked pod is refused until the revocation is undone", async () => {
  const pod = ["--pod", `${namespace}/${web.name}`];
  const stream = await openStream(web);
  expect(await postern(["revoke", ...pod])).toMatchObject({ code: 0 });
  await stream.untilCut();
  expect((await web.call(URL)).status).not.toBe(200);
  expect((await postern(["certs", "-n", namespace])).stdout).toMatch(new RegExp(`${web.name} .* revoked`));
  expect(await postern(["revoke", ...pod, "--undo"])).toMatchObject({ code: 0 });
  await web.untilReaches(URL);
});
