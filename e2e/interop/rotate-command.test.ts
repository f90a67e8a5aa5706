import { spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { MeshRootCertificate } from "../../shared/api/mesh-root-certificate.ts";
import { makeCa } from "../../shared/pki/testing/index.ts";
import {
  type App,
  call,
  meshConfig,
  resource,
  service,
  startApp,
  startLoad,
  startMesh,
  type TestMesh,
  type TestWorkload,
  workload,
} from "../local/testing/index.ts";
import {
  callWith,
  caSecret,
  certificateFrom,
  openStream,
  rootManifest,
  rootStatus,
  startEcho,
} from "../local/testing/roots.ts";

let mesh: TestMesh;
let app: App;
let echo: Awaited<ReturnType<typeof startEcho>>;
let api: TestWorkload;
let web: TestWorkload;
let slow: TestWorkload;

beforeAll(async () => {
  [app, echo] = await Promise.all([startApp("api"), startEcho()]);
  api = await workload("api-1", { serves: [app.port, echo.port] });
  web = await workload("web-1", { calls: ["api:80", "api:7", "other:80"] });
  slow = await workload("slow-1", { calls: ["api:80"] });
  const http = { name: "http", port: 80, targetPort: app.port, appProtocol: "http" };
  const tcp = { name: "tcp", port: 7, targetPort: echo.port, appProtocol: "tcp" };
  mesh = await startMesh([
    api,
    web,
    slow,
    service("api", [http, tcp]),
    service("other", [http], { selector: { app: "api" } }),
  ]);
});

afterAll(async () => {
  echo.close();
  await Promise.all([mesh?.close(), app.close()]);
});

const roots = () => mesh.withStore((store) => store.list(MeshRootCertificate));

function freeze(pid: number): () => void {
  const thaw = () => void process.kill(pid, "SIGCONT");
  process.kill(pid, "SIGSTOP");
  onTestFinished(thaw);
  return thaw;
}

const untilServed = (caller: TestWorkload) =>
  mesh.waitFor(`${caller.key} to be served`, async () => (await call(caller.outbound())).status === 200);

test("interrupted, OSM's spelling of the command resumes the same rotation", async () => {
  const thaw = freeze(mesh.pid(slow)!);
  const first = spawn(process.execPath, [
    join(import.meta.dirname, "../../bin/postern"),
    "rotate",
    "--local",
    mesh.dir,
  ]);
  let output = "";
  first.stdout.on("data", (text) => {
    output += text;
  });
  await mesh.waitFor("the laggard to be shown", () => output.includes("shop/slow-1 has not acknowledged"));
  first.kill("SIGKILL");
  await once(first, "exit");
  expect((await mesh.cli("rotate", "-t", "example.org")).stderr).toContain("is under way");
  thaw();
  const second = await mesh.cli("alpha", "certificate", "rotate", "-y", "-d", "-w", "1s");
  expect(second).toMatchObject({ status: 0, stdout: expect.stringMatching(/^Resuming[\s\S]*Done/) });
  expect(await roots()).toMatchObject([{ spec: { role: "active" } }]);
});

test.each([[["shop/slow-1"]], [[]]])(
  "--force %s says what will break, and the laggard catches up later",
  async (names) => {
    const thaw = freeze(mesh.pid(slow)!);
    const load = startLoad(web.outbound(), { keepAlive: false });
    const { status, stdout } = await mesh.cli("rotate", "--delete", "--force", ...names);
    expect([status, stdout]).toEqual([0, expect.stringMatching(/Going on without shop\/slow-1\..*will fail/)]);
    expect((await load.stop()).failures).toEqual([]);
    thaw();
    await untilServed(slow);
  },
);

test("--force refuses a name that no proxy has", async () => {
  expect(await mesh.cli("rotate", "--force", "shop/slwo-1")).toMatchObject({
    status: 1,
    stderr: expect.stringContaining("no proxy is called"),
  });
  expect(await roots()).toHaveLength(1);
});

test("--file rotates to a given root, which vouches for its own trust domain alone", async () => {
  const ca = makeCa();
  await mesh.apply("ca.yaml", [caSecret("given-ca", ca)]);
  mesh.write(".given/root.yaml", [rootManifest("given", "passive", { trustDomain: "example.org" })]);
  expect(await mesh.cli("rotate", "-d", "-f", join(mesh.dir, ".given/root.yaml"))).toMatchObject({ status: 0 });
  const callAs = async (id: string) =>
    callWith(await certificateFrom(ca, id), api.inbound(), "api.shop.svc.cluster.local");
  expect(await callAs("spiffe://example.org/web/shop")).toBe("HTTP/1.1 200 OK");
  expect(await callAs("spiffe://cluster.local/web/shop")).toContain("bad certificate");
});

test("a root whose role is in the folder gets a new key in place; --compromised cuts its connections", async () => {
  await mesh.apply("root.yaml", [rootManifest("given", "active", { trustDomain: "example.org" })]);
  expect((await mesh.cli("rotate", "-t", "example.net")).stderr).toContain("managed by");
  const before = await mesh.withStore((store) => rootStatus(store, "given"));
  using stream = await openStream(web.outbound("api:7"));
  expect(await mesh.cli("rotate", "--compromised")).toMatchObject({
    status: 0,
    stdout: expect.stringContaining("will be cut"),
  });
  await stream.closed;
  expect((await roots()).map(({ status }) => status!.rootId === before!.rootId)).toEqual([false]);
  expect((await call(web.outbound())).status).toBe(200);
});

test("while the controller is stopped, proxies go on serving and enforcing, and say that they are stale", async () => {
  const account = (name: string) => ({ kind: "ServiceAccount", name, namespace: "shop" });
  await mesh.apply("policy.yaml", [
    meshConfig({ traffic: { enablePermissiveTrafficPolicyMode: false } }),
    resource("HTTPRouteGroup", "all", { matches: [{ name: "all" }] }),
    resource("TrafficTarget", "api", {
      destination: account("api"),
      sources: [account("web")],
      rules: [{ kind: "HTTPRouteGroup", name: "all", matches: ["all"] }],
    }),
  ]);
  const connected = async () => (await mesh.metrics(web)).sum("postern_controller_connected");
  expect(await connected()).toBe(1);
  const thaw = freeze(mesh.run.pid);
  await mesh.waitFor("staleness to show", async () => (await connected()) === 0);
  expect((await call(web.outbound("other:80"))).status).toBe(200);
  expect((await call(slow.outbound())).status).toBe(403);
  thaw();
  await mesh.waitFor("the stream to come back", async () => (await connected()) === 1);
});
