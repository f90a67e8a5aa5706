import { mkdtempSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, beforeAll, expect, test } from "vitest";
import {
  type App,
  call,
  postern,
  service,
  startApp,
  startMesh,
  type TestMesh,
  type TestWorkload,
  waitFor,
  workload,
} from "./testing/index.ts";

let app: App;
let api: TestWorkload;
let web: TestWorkload;
let mesh: TestMesh;

beforeAll(async () => {
  app = await startApp("api");
  api = await workload("api-1", { serves: [app.port] });
  web = await workload("web-1", { calls: ["api.shop:80"] });
  mesh = await startMesh({
    "workloads.yaml": [api, web],
    "services/api.yml": [service("api", [{ port: 80, targetPort: app.port, appProtocol: "http" }])],
  });
});

afterAll(async () => {
  await mesh?.close();
  await app?.close();
});

const reachesApi = async () => (await call(web.outbound())).status === 200;
const isClosed = (port: number) =>
  call(port).then(
    () => false,
    (error) => error.code === "ECONNREFUSED",
  );
const rootSecret = () => join(mesh.state, "resources", "Secret.osm-system.osm-ca-bundle.json");

test("carries a request between two sidecars, and logs it in each one's file", async () => {
  const answer = await call(web.outbound(), { path: "/hello" });
  expect(JSON.parse(answer.body)).toMatchObject({ app: "api", url: "/hello" });
  for (const proxy of [web, api]) {
    await mesh.waitFor("the log line", () => mesh.accessLog(proxy).some(({ path }) => path === "/hello"));
  }
});

test("serves the controller's health and metrics", async () => {
  const port = Number(new URL(mesh.run.controllerUrl).port);
  expect((await call(port, { path: "/health/ready" })).status).toBe(200);
  const metrics = await mesh.metrics();
  expect(metrics.sum("osm_proxy_connect_count")).toBe(2);
  expect(metrics.sum("osm_resource_namespace_count")).toBe(1);
  expect(metrics.sum("osm_http_response_total", { path: "/health/ready" })).toBe(1);
});

test("keeps its state to its owner", () => {
  const paths = readdirSync(mesh.state, { recursive: true, encoding: "utf8" }).map((name) => join(mesh.state, name));
  expect(paths).toContain(rootSecret());
  expect(
    [mesh.state, ...paths].filter((path) => (statSync(path, { throwIfNoEntry: false })?.mode ?? 0) & 0o077),
  ).toEqual([]);
});

test("reports a broken manifest with file, line and field, and keeps the last good state", async () => {
  const file = join(mesh.dir, "services/api.yml");
  const good = readFileSync(file, "utf8");
  mesh.write("services/api.yml", good.replace("targetPort", "targetPrt"));
  const line = good.split("\n").findIndex((text) => text.includes("targetPort")) + 1;
  const report = `${file}:${line}: Service api: spec.ports[0].targetPrt: unknown field; did you mean targetPort?`;
  await mesh.waitFor("the report", () => mesh.stderr.includes(report));
  expect(await reachesApi()).toBe(true);
  await mesh.apply("services/api.yml", good);
});

test("refuses a second run on the same state", async () => {
  const second = await postern(["local", mesh.dir]);
  expect(second.status).toBe(1);
  expect(second.stderr).toContain(`already running from ${mesh.state} as process ${mesh.run.pid}`);
});

test("starts, changes and stops a sidecar as its Workload does, and waits for a port that is taken", async () => {
  const squatter = await startApp();
  const job = await workload("job-1", { calls: ["api:80"] });
  const spec = job.manifest.spec as { adminPort: number; serviceAccount: string };
  spec.adminPort = squatter.port;
  mesh.write("job.yaml", [job]);
  await mesh.waitFor("the error", () =>
    mesh.stderr.includes(`port ${squatter.port} is already in use; stop what holds it, or change spec.adminPort`),
  );
  await squatter.close();

  spec.adminPort = job.adminPort;
  spec.serviceAccount = "batch";
  await mesh.apply("job.yaml", [job]);
  expect((await call(job.outbound())).body).toContain("spiffe://cluster.local/batch/shop");

  await mesh.remove("job.yaml");
  await waitFor("the sidecar to go", () => isClosed(job.adminPort));
});

test("restarts a sidecar that dies", async () => {
  const pid = mesh.pid(api)!;
  process.kill(pid, "SIGKILL");
  await mesh.waitFor("a new process", () => ![pid, undefined].includes(mesh.pid(api)));
  await mesh.waitFor("traffic", reachesApi);
  expect(mesh.stderr).toContain("the sidecar of shop/api-1 was killed by SIGKILL");
});

test("leaves no sidecar behind when it is killed, and comes back with the same root", async () => {
  const root = readFileSync(rootSecret(), "utf8");
  await mesh.stop("SIGKILL");
  await waitFor("the sidecars to go", async () => (await isClosed(api.adminPort)) && isClosed(web.adminPort));
  await mesh.start();
  expect(await reachesApi()).toBe(true);
  expect(readFileSync(rootSecret(), "utf8")).toBe(root);
});

test("stops cleanly on SIGINT, and then will not start on a damaged root", async () => {
  expect(await mesh.stop("SIGINT")).toBe(0);
  expect(await isClosed(api.adminPort)).toBe(true);

  const damaged = readFileSync(rootSecret(), "utf8").slice(0, 700);
  writeFileSync(rootSecret(), damaged);
  const { status, stderr } = await postern(["local", mesh.dir]);
  expect(status).toBe(1);
  expect(stderr).toContain(`${rootSecret()} is damaged`);
  expect(readFileSync(rootSecret(), "utf8")).toBe(damaged);
});

test("will not start on a broken manifest, since there is no good state to keep", async ({ onTestFinished }) => {
  const dir = mkdtempSync(join(tmpdir(), "postern-"));
  onTestFinished(() => rmSync(dir, { recursive: true }));
  writeFileSync(
    join(dir, "a.yaml"),
    "apiVersion: postern.mesh/v1alpha1\nkind: Workload\nmetadata: {name: a}\nspec:\n  adminPort: 70000\n",
  );
  const { status, stderr } = await postern(["local", dir]);
  expect(status).toBe(1);
  expect(stderr).toContain("a.yaml:5: Workload a: spec.adminPort: must be a port from 1 to 65535");
});
