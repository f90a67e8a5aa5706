// kill -9 of the controller, in the middle of each write of its state.
import { type ChildProcess, fork } from "node:child_process";
import { once } from "node:events";
import { existsSync, globSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { startLocalMesh } from "../../cli/local/mesh.ts";
import { MeshRootCertificate } from "../../shared/api/mesh-root-certificate.ts";
import { createLogger } from "../../shared/log.ts";
import { makeCa } from "../../shared/pki/testing/index.ts";
import { BOOTSTRAP_VARIABLE, SIDECAR_NODE_FLAGS, type SidecarBootstrap } from "../../shared/protocol/bootstrap.ts";
import { freePort } from "../../shared/testing/ports.ts";
import { SERVER_NAME } from "../local/testing/in-process.ts";
import { call, service, startApp, startLoad, TestMesh, waitFor, workload } from "../local/testing/index.ts";
import { callWith, certificateFrom } from "../local/testing/roots.ts";

const CONTROLLER = new URL("testing/controller-process.ts", import.meta.url);
const SIDECAR = new URL("../../dist/sidecar/main.js", import.meta.url);
const FIRST_ROOT = "osm-mesh-root-certificate";

function crashingAt(write: number) {
  const hook = new URL("testing/crash-at-write.ts", import.meta.url);
  return { NODE_OPTIONS: `--import=${hook}`, CRASH_AT_WRITE: String(write) };
}

function rootIn(mesh: TestMesh, secret = "osm-ca-bundle") {
  const file = join(mesh.state, "resources", `Secret.osm-system.${secret}.json`);
  if (!existsSync(file)) return undefined;
  const { data } = JSON.parse(readFileSync(file, "utf8"));
  return { cert: atob(data["ca.crt"]), key: atob(data["private.key"]) };
}

const hasEnded = (child: ChildProcess) => child.exitCode !== null || child.signalCode !== null;

async function kill(child: ChildProcess) {
  if (!hasEnded(child) && child.kill("SIGKILL")) await once(child, "exit");
}

function start(program: URL, args: string[], env: object, execArgv: readonly string[] = []) {
  const child = fork(program, args, { env: { ...process.env, ...env }, execArgv: [...execArgv], stdio: "ignore" });
  onTestFinished(() => kill(child));
  return child;
}

test("killed at each write of its first start, a mesh starts again with any root that it had made", async () => {
  let rootsKept = 0;
  for (let write = 1; ; write++) {
    await using mesh = new TestMesh();
    await mesh.start({ wait: false, env: crashingAt(write) });
    await waitFor("a crash, or the start", () => mesh.ended || mesh.run);
    if (!mesh.ended) break;
    expect(await mesh.stop(), mesh.stderr).toBeNull();
    const root = rootIn(mesh);
    await (await startLocalMesh({ dir: mesh.dir, log: createLogger("test", () => {}) })).close();
    if (root) rootsKept++;
    expect(rootIn(mesh)).toEqual(root ?? expect.any(Object));
    expect(globSync("resources/.*.tmp", { cwd: mesh.state })).toEqual([]);
  }
  expect(rootsKept).toBeGreaterThan(1);
}, 300_000);

test("killed at each write of a rotation under load, a controller finishes it, and no request fails", async () => {
  const [app, mesh, port] = [await startApp(), new TestMesh(), await freePort()];
  onTestFinished(() => app.close().then(() => mesh.close()));
  const api = await workload("api-1", { serves: [app.port] });
  const web = await workload("web-1", { calls: ["api:80"] });
  mesh.write("mesh.yaml", [api, web, service("api", [{ port: 80, targetPort: app.port, appProtocol: "http" }])]);
  const startController = (env = {}) => start(CONTROLLER, [mesh.dir, String(port)], env);

  let controller = startController();
  const trustFile = join(mesh.dir, "roots.pem");
  await waitFor("the controller", () => existsSync(trustFile));
  for (const { key, adminPort } of [api, web]) {
    const bootstrap: SidecarBootstrap = {
      controller: { host: "127.0.0.1", port, serverName: SERVER_NAME },
      admin: { host: "127.0.0.1", port: adminPort },
      tokenFile: join(mesh.dir, `${key.split("/")[1]}.token`),
      trustFile,
    };
    start(SIDECAR, [], { [BOOTSTRAP_VARIABLE]: JSON.stringify(bootstrap) }, SIDECAR_NODE_FLAGS);
  }
  await waitFor("the sidecars", async () => (await call(web.outbound())).status === 200);
  const loads = [true, false].map((keepAlive) => startLoad(web.outbound(), { keepAlive, connections: 1 }));
  const answerTo = async (ca: { cert: string; key: string }) =>
    callWith(await certificateFrom(ca), api.inbound(), "api.shop.svc.cluster.local");
  const oldRoot = rootIn(mesh);
  expect(await answerTo(oldRoot)).toBe("HTTP/1.1 200 OK");

  await kill(controller);
  await mesh.withStore(async (store) => {
    const secretRef = { namespace: "osm-system", name: "next-root" };
    const spec = { role: "active", provider: { tresor: { ca: { secretRef } } } } as const;
    await store.createIfAbsent(MeshRootCertificate, { metadata: secretRef, spec });
    await store.update(MeshRootCertificate, "osm-system", FIRST_ROOT, () => ({ spec: { role: "inactive" } }));
  });
  const states = () =>
    mesh.withStore((store) =>
      [FIRST_ROOT, "next-root"].map((name) => store.get(MeshRootCertificate, "osm-system", name)?.status?.state).join(),
    );

  // Each run dies one write later than the last, and the count starts afresh with each step of the rotation.
  const crashedIn = new Set<string>();
  let newRoot: object | undefined;
  for (let write = 1, before = await states(); ; write++) {
    controller = startController(crashingAt(write));
    await waitFor("a crash, or the end", async () => hasEnded(controller) || (await states()) === "inactive,active");
    const now = await states();
    newRoot ??= rootIn(mesh, "next-root");
    if (now === "inactive,active") break;
    expect(controller.signalCode).toBe("SIGKILL");
    expect(await answerTo(makeCa())).not.toContain("HTTP");
    crashedIn.add(now);
    if (now !== before) [write, before] = [0, now];
  }
  await kill(controller);
  startController();

  await waitFor("the old root to be refused", async () => !(await answerTo(oldRoot)).includes("HTTP"));
  expect(await answerTo(rootIn(mesh, "next-root"))).toBe("HTTP/1.1 200 OK");
  await Promise.all(loads.map((load) => load.more(20)));
  for (const load of loads) expect((await load.stop()).failures).toEqual([]);
  expect([rootIn(mesh), rootIn(mesh, "next-root")]).toEqual([oldRoot, newRoot]);
  expect(crashedIn.size).toBeGreaterThan(2);
}, 400_000);
