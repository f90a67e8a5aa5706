import { afterAll, beforeAll, expect, test } from "vitest";
import { Secret, secretValue } from "../../shared/api/core.ts";
import { MeshRootCertificate } from "../../shared/api/mesh-root-certificate.ts";
import { Revocation } from "../../shared/api/revocation.ts";
import {
  type App,
  call,
  service,
  startApp,
  startLoad,
  startMesh,
  type TestMesh,
  type TestWorkload,
  workload,
} from "./testing/index.ts";
import { callWith, certificateFrom, openStream, rootStatus, startEcho } from "./testing/roots.ts";

const OLD = "osm-mesh-root-certificate";
let mesh: TestMesh;
let app: App;
let echo: Awaited<ReturnType<typeof startEcho>>;
let api: TestWorkload;
let web: TestWorkload;
let idle: TestWorkload;

beforeAll(async () => {
  [app, echo] = await Promise.all([startApp("api"), startEcho()]);
  api = await workload("api-1", { serves: [app.port, echo.port] });
  web = await workload("web-1", { calls: ["api:80", "api:7"] });
  idle = await workload("web-2", { calls: ["api:80", "api:7"] });
  const ports = [
    { name: "http", port: 80, targetPort: app.port, appProtocol: "http" },
    { name: "tcp", port: 7, targetPort: echo.port, appProtocol: "tcp" },
  ];
  mesh = await startMesh([api, web, idle, service("api", ports)]);
});

afterAll(async () => {
  echo.close();
  await Promise.all([mesh?.close(), app.close()]);
});

test("a rotation under load waits for a frozen proxy, names it, fails no request, and ends the old root", async () => {
  const secret = await mesh.withStore((store) => store.get(Secret, "osm-system", "osm-ca-bundle")!);
  const old = await certificateFrom({
    cert: `${secretValue(secret, "ca.crt")}`,
    key: `${secretValue(secret, "private.key")}`,
  });
  const callWithOld = () => callWith(old, api.inbound(), "api.shop.svc.cluster.local");
  expect(await callWithOld()).toBe("HTTP/1.1 200 OK");
  const pids = [api, web, idle].map((proxy) => mesh.pid(proxy)!);
  const loads = [startLoad(web.outbound()), startLoad(web.outbound(), { keepAlive: false, method: "POST", body: "x" })];
  using stream = await openStream(web.outbound("api:7"));

  process.kill(pids[2]!, "SIGSTOP");
  const rotation = mesh.cli("rotate", "--trust-domain", "example.org", "--key-type", "ed25519", "--delete");
  const status = await mesh.waitFor("the laggard to be named", async () => {
    const status = await mesh.withStore((store) => rootStatus(store, OLD));
    const role = await mesh.withStore((store) => store.get(MeshRootCertificate, "osm-system", OLD)!.spec.role);
    return role === "inactive" && status?.waitingFor?.length === 1 && status;
  });
  expect(status).toMatchObject({ state: "retiring", acknowledged: "2/3", waitingFor: [{ name: "shop/web-2" }] });
  expect((await mesh.metrics()).sum("postern_rotation_laggards")).toBe(1);
  expect(await callWithOld()).toBe("HTTP/1.1 200 OK");
  process.kill(pids[2]!, "SIGCONT");

  expect(await rotation).toMatchObject({ status: 0, stdout: expect.stringContaining("Done") });
  await Promise.all(loads.map((load) => load.more(10)));
  expect((await Promise.all(loads.map((load) => load.stop()))).flatMap(({ failures }) => failures)).toEqual([]);
  expect(await stream.echoes()).toBe(true);
  expect([api, web, idle].map((proxy) => mesh.pid(proxy))).toEqual(pids);
  expect(await callWithOld()).toContain("unknown ca");
  expect(await mesh.withStore((store) => store.get(Secret, "osm-system", "osm-ca-bundle"))).toBeUndefined();
  const certificates = JSON.parse((await mesh.cli("certs", "-o", "json")).stdout);
  expect(certificates).toMatchObject(
    ["api", "web", "web"].map((name) => ({ identity: `spiffe://example.org/${name}/shop` })),
  );
});

test("revoking a pod closes its connections and spares its sibling, until it is undone", async () => {
  using revoked = await openStream(web.outbound("api:7"));
  using sibling = await openStream(idle.outbound("api:7"));
  expect(await mesh.cli("revoke", "--pod", "shop/web-1")).toMatchObject({ status: 0 });
  await revoked.closed;
  await mesh.waitFor("it to be denied a certificate", () => mesh.stderr.includes("shop/web-1 is revoked by"));
  expect((await call(web.outbound())).status).toBeGreaterThanOrEqual(400);
  expect((await call(idle.outbound())).status).toBe(200);
  expect(await sibling.echoes()).toBe(true);

  expect(await mesh.cli("revoke", "--pod", "shop/web-1", "--undo")).toMatchObject({ status: 0 });
  await mesh.waitFor("it to be let in again", async () => (await call(web.outbound())).status === 200);
});

test("revoking a pod that was never there fails unless it is forced, and one that has ended can be revoked", async () => {
  expect(await mesh.cli("revoke", "--pod", "shop/wbe-1")).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/shop\/wbe-1, so nothing was revoked.*--force/),
  });
  expect(await mesh.withStore((store) => store.list(Revocation))).toEqual([]);
  expect(await mesh.cli("revoke", "--pod", "shop/wbe-1", "--force")).toMatchObject({ status: 0 });

  await mesh.apply("ended.yaml", [await workload("ended-1")]);
  await mesh.remove("ended.yaml");
  expect(await mesh.cli("revoke", "--pod", "shop/ended-1")).toMatchObject({ status: 0 });
});
