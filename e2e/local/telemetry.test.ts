import { createHash } from "node:crypto";
import { once } from "node:events";
import { existsSync, readFileSync } from "node:fs";
import { type AddressInfo, connect, createServer } from "node:net";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { Telemetry } from "../../shared/api/telemetry.ts";
import { type FakeCollector, startCollector } from "../../sidecar/telemetry/testing/collector.ts";
import {
  type App,
  call,
  resource,
  service,
  startApp,
  startMesh,
  type TestMesh,
  type TestWorkload,
  workload,
} from "./testing/index.ts";

let mesh: TestMesh;
let app: App;
let collector: FakeCollector;
let web: TestWorkload;
let dashed: TestWorkload;
let dotted: TestWorkload;
let echoPort: number;
const echo = createServer({ allowHalfOpen: true }, (socket) => socket.on("error", () => {}).pipe(socket));

beforeAll(async () => {
  app = await startApp((request, response) => {
    response.statusCode = Number(request.headers["x-status"] ?? 200);
    response.end();
  });
  collector = await startCollector();
  await once(echo.listen(0, "127.0.0.1"), "listening");
  echoPort = (echo.address() as AddressInfo).port;
  web = await workload("web-1", {
    labels: { app: "web", version: "canary" },
    calls: ["pay:80", "pay:9000", "otel:80"],
  });
  dashed = await workload("pay-v1", { account: "pay", labels: { app: "pay" }, serves: [app.port, echoPort] });
  // It also stands in front of the collector, which saves the test a sidecar.
  dotted = await workload("pay.v1", { account: "otel", labels: { app: "otel" }, serves: [app.port, collector.port] });
  mesh = await startMesh([
    web,
    dashed,
    dotted,
    service("pay", [
      { name: "http", port: 80, targetPort: app.port, appProtocol: "http" },
      { name: "echo", port: 9000, targetPort: echoPort, appProtocol: "tcp" },
    ]),
    service("otel", [
      { name: "http", port: 80, targetPort: app.port, appProtocol: "http" },
      { name: "otlp", port: 4317, targetPort: collector.port, appProtocol: "grpc" },
    ]),
  ]);
});

afterAll(async () => {
  await mesh?.close();
  await app.close();
  collector.stop();
  echo.close();
});

const logAs = (accessLog: object, ...more: ReturnType<typeof resource>[]) =>
  mesh.apply("logs.yaml", [resource("Telemetry", "logs", { accessLog }), ...more]);

const lineWith = (proxy: TestWorkload, part: string) =>
  mesh.waitFor(`a line with ${part}`, () => mesh.logLines(proxy).find((line) => line.includes(part)));

const callEcho = (bytes: string) => text(connect(web.outbound("pay:9000"), "127.0.0.1").end(bytes));

test("both sides log a request as OSM's JSON, quotes and all", async () => {
  const agent = 'say "hi" \\n","path":"/forged';
  await call(web.outbound(), {
    method: "POST",
    path: "/first",
    headers: { host: "pay.shop", "user-agent": agent },
    body: "abc",
  });
  const common = {
    method: "POST",
    path: "/first",
    protocol: "HTTP/1.1",
    response_code: 200,
    user_agent: agent,
    authority: "pay.shop",
    bytes_received: 3,
    bytes_sent: 0,
    response_code_details: "via_upstream",
    response_flags: "-",
    upstream_service_time: expect.stringMatching(/^\d+$/),
    duration: expect.any(Number),
  };
  expect(JSON.parse(await lineWith(web, "/first"))).toMatchObject({
    ...common,
    upstream_cluster: `shop/pay|${app.port}`,
  });
  expect(JSON.parse(await lineWith(dashed, "/first"))).toMatchObject({
    ...common,
    upstream_cluster: `shop/pay|${app.port}|local`,
    upstream_host: `127.0.0.1:${app.port}`,
    requested_server_name: "pay.shop.svc.cluster.local",
  });
});

test("workloads named pay-v1 and pay.v1 have separate series, with their exact names", async () => {
  for (let i = 0; i < 3; i++) await call(web.outbound("pay:80"), { headers: { "x-status": 201, host: `host-${i}` } });
  await call(web.outbound("otel:80"), { headers: { "x-status": 201 } });
  const series = (await mesh.metrics(web)).find("osm_request_total", { response_code: "201", source_pod: "web-1" });
  expect(series.map(({ labels, value }) => [labels.destination_pod, value])).toEqual([
    ["pay-v1", 3],
    ["pay.v1", 1],
  ]);
  const inbound = await mesh.metrics(dashed);
  expect(inbound.sum("postern_inbound_requests_total", { source_account: "shop/web", response_code: "201" })).toBe(3);
  expect(inbound.find("osm_request_total")).toEqual([]);
});

test("TCP connections, handshakes and the certificate are in the metrics", async () => {
  expect(await callEcho("12345")).toBe("12345");
  await mesh.waitFor(
    "the connection to be counted",
    async () => (await mesh.metrics(dashed)).sum("postern_tcp_sent_bytes_total", { peer: "shop/web" }) === 5,
  );
  const metrics = await mesh.metrics(web);
  expect(
    metrics.sum("postern_tls_handshakes_total", { direction: "outbound", group: "X25519MLKEM768" }),
  ).toBeGreaterThan(0);
  expect(metrics.sum("postern_certificate_expiry_timestamp_seconds")).toBeGreaterThan(Date.now() / 1000);
  expect(metrics.sum("envoy_cluster_upstream_cx_rx_bytes_total")).toBeGreaterThan(5);
  expect(metrics.sum("postern_controller_connected")).toBe(1);
});

test("a chosen JSON format takes effect live, with both identities, the group and the certificate", async () => {
  const format = {
    mark: "chosen",
    bytes: "%BYTES_SENT%",
    ids: "%SOURCE_SPIFFE_ID% %DESTINATION_SPIFFE_ID% %TLS_KEY_EXCHANGE_GROUP%",
    decision: "%POLICY_DECISION%",
    tls: "%DOWNSTREAM_TLS_VERSION% %DOWNSTREAM_PEER_URI_SAN% %DOWNSTREAM_LOCAL_SUBJECT%",
    pem: "%DOWNSTREAM_PEER_CERT%",
    print: "%DOWNSTREAM_PEER_FINGERPRINT_256%",
  };
  await logAs({ format: JSON.stringify(format) });
  await call(web.outbound());
  const ids = "spiffe://cluster.local/web/shop spiffe://cluster.local/pay/shop X25519MLKEM768";
  expect(JSON.parse(await lineWith(web, "chosen"))).toMatchObject({ bytes: 0, ids, pem: null });
  const inbound = JSON.parse(await lineWith(dashed, "chosen"));
  expect(inbound).toMatchObject({ ids, decision: "permissive" });
  expect(inbound.tls).toMatch(/^TLSv1.3 spiffe:\/\/cluster.local\/web\/shop .*CN=pay.shop.cluster.local/);
  const der = Buffer.from(decodeURIComponent(inbound.pem).replace(/-----.*?-----/g, ""), "base64");
  expect(inbound.print).toBe(createHash("sha256").update(der).digest("hex"));
  await mesh.waitFor("the status", () =>
    mesh.withStore((store) => store.get(Telemetry, "shop", "logs")?.status?.proxies === 3),
  );
});

test("logs can be off, and then text for chosen statuses only", async () => {
  await logAs({ disabled: true });
  await call(web.outbound(), { path: "/while-off", headers: { "x-status": 500 } });
  await logAs({ format: "[%START_TIME%] path=%REQ(:PATH)% code=%RESPONSE_CODE%", filter: { status: ["5xx"] } });
  await call(web.outbound(), { path: "/filtered" });
  await call(web.outbound(), { path: "/failed", headers: { "x-status": 500 } });
  expect(await lineWith(web, "/failed")).toMatch(/^\[\d{4}-\d\d-\d\dT[\d:]{8}\.\d{3}Z\] path=\/failed code=500$/);
  expect(mesh.logLines(web).join()).not.toMatch(/while-off|filtered/);
});

test("a MeshAccessLog writes to a file and a TCP server at once, but not into the state directory", async () => {
  let received = "";
  const server = createServer((socket) =>
    socket
      .on("error", () => {})
      .on("data", (bytes) => {
        received += bytes;
      }),
  );
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close());
  const file = join(mesh.dir, "access.log");
  const forbidden = join(mesh.state, "stolen.log");
  const json = [
    { key: "to", value: "%KUMA_DESTINATION_SERVICE%" },
    { key: "bytes", value: "%BYTES_RECEIVED%" },
  ];
  const backends = [
    { file: { path: file } },
    { file: { path: forbidden } },
    { tcp: { address: `127.0.0.1:${(server.address() as AddressInfo).port}`, format: { json } } },
  ];
  const spec = {
    targetRef: { kind: "MeshServiceSubset", name: "web", tags: { version: "canary" } },
    to: [{ targetRef: { kind: "MeshService", name: "pay" }, default: { backends } }],
  };
  await mesh.apply("logs.yaml", [resource("MeshAccessLog", "default", spec, "kuma-system")]);
  await call(web.outbound("otel:80"));
  await call(web.outbound("pay:80"), { path: "/kuma" });
  await callEcho("1234");

  await mesh.waitFor("both backends", () => received.includes("9000") && readFileSync(file, "utf8").includes("took"));
  expect(received).toBe('{"to":"pay_shop_svc_80","bytes":"0"}\n{"to":"pay_shop_svc_9000","bytes":"4"}\n');
  expect(readFileSync(file, "utf8").split("\n")).toEqual([
    expect.stringMatching(
      /^\[.*\] default "GET \/kuma HTTP\/1.1" 200 - 0 0 .* "web_shop_svc" "pay_shop_svc_80" "127.0.0.1" /,
    ),
    expect.stringMatching(
      /^\[.*\] - default 127.0.0.1\(web_shop_svc\)->.*\(pay_shop_svc_9000\) took \d+ms, sent 4 bytes, received: 4 bytes$/,
    ),
    "",
  ]);
  await mesh.waitFor(
    "the refusal",
    async () => (await mesh.metrics(web)).sum("postern_access_log_dropped_total", { sink: "file" }) === 2,
  );
  expect(existsSync(forbidden)).toBe(false);
});

test.each([
  ["its Service's name", () => "pay.shop:9000"],
  ["its address", () => `127.0.0.1:${dashed.inbound(echoPort)}`],
])("a TCP backend inside the mesh is reached through it, by %s", async (_, address) => {
  let received = "";
  echo.once("connection", (socket) =>
    socket.on("data", (bytes) => {
      received += bytes;
    }),
  );
  const backends = [{ tcp: { address: address(), format: { plain: "%REQ(:PATH)%" } } }];
  const spec = {
    targetRef: { kind: "MeshService", name: "web" },
    to: [{ targetRef: { kind: "Mesh" }, default: { backends } }],
  };
  await mesh.apply("logs.yaml", [resource("MeshAccessLog", "meshed", spec)]);
  await call(web.outbound(), { path: "/meshed" });
  await mesh.waitFor("the line", () => received === "/meshed\n");
});

test("a collector inside the mesh gets records over mutual TLS, the last of them at shutdown", async () => {
  await logAs(
    {
      format: "<%REQ(:PATH)% %KUMA_TRAFFIC_DIRECTION%> %PROTOCOL% %GRPC_STATUS%",
      openTelemetry: { extensionService: { namespace: "shop", name: "otel" } },
    },
    resource("ExtensionService", "otel", { host: "otel.shop.svc.cluster.local", port: 4317, protocol: "h2c" }),
  );
  const before = (await mesh.metrics(web)).sum("osm_request_total", {
    destination_pod: "pay.v1",
    response_code: "200",
  });
  await call(web.outbound(), { path: "/exported" });
  await mesh.waitFor("both records", () => collector.received.match(/<\/exported (IN|OUT)BOUND>/g)?.length === 2);
  const exports = { source_account: "shop/web", cluster: `shop/otel|${collector.port}|local` };
  await mesh.waitFor(
    "the export to be seen inbound",
    async () => (await mesh.metrics(dotted)).sum("postern_inbound_requests_total", exports) > 0,
  );

  expect((await mesh.metrics(web)).sum("osm_request_total", { destination_pod: "pay.v1", response_code: "200" })).toBe(
    before,
  );

  expect(await lineWith(dotted, "LogsService")).toMatch(/INBOUND> HTTP\/2 OK$/);

  await call(web.outbound(), { path: "/last" });
  process.kill(mesh.pid(web)!, "SIGTERM");
  await mesh.waitFor("the last record", () => collector.received.includes("</last OUTBOUND>"));
  expect(collector.received).not.toContain("LogsService");
});
