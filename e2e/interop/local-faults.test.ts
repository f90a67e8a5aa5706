// Faults of the machine under a local mesh. No root may be lost or replaced, and nobody let in.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, globSync, mkdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { freePort } from "../../shared/testing/ports.ts";
import {
  type App,
  call,
  meshConfig,
  postern,
  service,
  startApp,
  startLoad,
  TestMesh,
  type TestWorkload,
  workload,
} from "../local/testing/index.ts";

let app: App;

beforeAll(async () => {
  app = await startApp();
});
afterAll(() => app.close());

async function prepare(): Promise<{ mesh: TestMesh; api: TestWorkload; web: TestWorkload }> {
  const mesh = new TestMesh();
  onTestFinished(() => mesh.close());
  const api = await workload("api-1", { serves: [app.port] });
  const web = await workload("web-1", { calls: ["api:80"] });
  mesh.write("mesh.yaml", [api, web, service("api", [{ port: 80, targetPort: app.port, appProtocol: "http" }])]);
  return { mesh, api, web };
}

const rootFile = (mesh: TestMesh) => join(mesh.state, "resources", "Secret.osm-system.osm-ca-bundle.json");
const rootOf = (mesh: TestMesh) =>
  existsSync(rootFile(mesh)) ? JSON.parse(readFileSync(rootFile(mesh), "utf8")).data["ca.crt"] : undefined;

test("on a full disk, traffic, renewals and policy go on, and all is well once there is room", async () => {
  const { mesh, api, web } = await prepare();
  // A small file system in a mount namespace of its own, which goes when its holder does.
  const disk = join(mesh.dir, ".disk");
  mkdirSync(disk);
  const holder = spawn(
    "unshare",
    ["--map-root-user", "--mount", "sh", "-c", 'mount -t tmpfs -o size=2m disk "$0" && echo && exec cat', disk],
    { stdio: ["pipe", "pipe", "inherit"] },
  );
  onTestFinished(() => void holder.kill());
  await once(holder.stdout, "data", { signal: AbortSignal.timeout(30_000) });
  symlinkSync(`/proc/${holder.pid}/root${disk}`, mesh.state);
  const certificate = { serviceCertValidityDuration: "12s" };
  mesh.write("config.yaml", [meshConfig({ certificate })]);
  await mesh.start();
  const root = rootOf(mesh);

  const load = startLoad(web.outbound());
  const ballast = join(mesh.state, "ballast");
  expect(() => writeFileSync(ballast, Buffer.alloc(4 << 20))).toThrow("ENOSPC");
  const serialNow = async () => /"serial": ?"(\w+)"/.exec((await mesh.admin(api, "/certs")).body)![1];
  const serial = await serialNow();
  await mesh.waitFor("a renewal", async () => (await serialNow()) !== serial);
  expect((await load.stop()).failures).toEqual([]);

  await mesh.apply("config.yaml", [meshConfig({ certificate, traffic: { enablePermissiveTrafficPolicyMode: false } })]);
  expect((await call(web.outbound())).status).toBe(403);
  await mesh.waitFor("the report", () => mesh.stderr.includes("no space left on device"));

  rmSync(ballast);
  await mesh.remove("config.yaml");
  await call(web.outbound(), { path: "/again" });
  await mesh.waitFor("the access log", () => mesh.logLines(api).some((line) => line.includes("/again")));
  expect(rootOf(mesh)).toBe(root);
});

test("a listener's port that is taken is reported, and bound once it is free", async () => {
  const { mesh, web } = await prepare();
  const squatter = createServer((socket) => socket.destroy()).listen(web.outbound(), "127.0.0.1");
  onTestFinished(() => void squatter.close());
  await once(squatter, "listening");
  await mesh.start({ wait: false });
  await mesh.waitFor("the report", () =>
    new RegExp(`${web.outbound()}.*another program has that port.*shop/web-1`).test(mesh.stderr),
  );
  expect((await mesh.admin(web, "/ready")).status).toBe(503);

  squatter.close();
  await mesh.settled();
  expect((await call(web.outbound())).status).toBe(200);
});

test("a port that a serving sidecar newly needs is taken: its traffic goes on, and it binds the port later", async () => {
  const { mesh, api, web } = await prepare();
  await mesh.start();
  const load = startLoad(web.outbound());
  const port = await freePort();
  const squatter = createServer((socket) => socket.destroy()).listen(port, "127.0.0.1");
  onTestFinished(() => void squatter.close());
  await once(squatter, "listening");
  web.manifest.spec.outbound.push({ ...web.manifest.spec.outbound[0], listen: port });
  mesh.write("mesh.yaml", [api, web, service("api", [{ port: 80, targetPort: app.port, appProtocol: "http" }])]);
  await mesh.waitFor("the report", () => new RegExp(`${port}.*another program has that port`).test(mesh.stderr));
  await load.more(20);

  squatter.close();
  await mesh.settled();
  expect((await call(port)).status).toBe(200);
  expect((await load.stop()).failures).toEqual([]);
});

test("with its state damaged under load, a mesh goes on and says so, and makes no new root", async () => {
  const { mesh, web } = await prepare();
  await mesh.start();
  const root = rootOf(mesh);
  const files = globSync("resources/*.json", { cwd: mesh.state }).map((name) => join(mesh.state, name));
  const backup = new Map(files.map((file) => [file, readFileSync(file)]));
  const load = startLoad(web.outbound());
  for (const file of files) writeFileSync(file, "\0\0\0");
  await mesh.waitFor("the report", () => mesh.stderr.includes(`${rootFile(mesh)} is damaged`));
  await load.more(20);
  expect((await load.stop()).failures).toEqual([]);
  await mesh.stop();
  for (const file of files) expect(readFileSync(file, "utf8")).toBe("\0\0\0");

  // A root that is gone altogether must not be taken for a first start.
  for (const [file, content] of backup) writeFileSync(file, content);
  rmSync(rootFile(mesh));
  mesh.stderr = "";
  await mesh.start();
  expect(mesh.stderr).toContain("osm-ca-bundle was missing");
  expect(rootOf(mesh)).toBe(root);
  expect((await call(web.outbound())).status).toBe(200);
  expect((await postern(["verify", "control-plane-health", "--local", mesh.dir])).status).toBe(0);
});
