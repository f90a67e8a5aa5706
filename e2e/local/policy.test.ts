import { once } from "node:events";
import { connect as connectHttp2, createServer as createHttp2Server } from "node:http2";
import { type AddressInfo, connect, createServer, type Server, type Socket } from "node:net";
import { text } from "node:stream/consumers";
import { connect as connectTls } from "node:tls";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { Secret, secretValue } from "../../shared/api/core.ts";
import { TrafficTarget } from "../../shared/api/smi.ts";
import {
  type App,
  call,
  type Manifest,
  meshConfig,
  namespace,
  resource,
  service,
  startApp,
  startLoad,
  startMesh,
  type TestMesh,
  type TestWorkload,
  workload,
} from "./testing/index.ts";

let v1: App;
let v2: App;
let outside: App;
let echo: Server;
let echoPort: number;
let api1: TestWorkload;
let api2: TestWorkload;
let web: TestWorkload;
let mesh: TestMesh;
let flakyCalls = 0;
let http2Streams = 0;
const http2App = createHttp2Server((_, response) => response.end(String(++http2Streams)));

const ENFORCE = meshConfig({ traffic: { enablePermissiveTrafficPolicyMode: false } });
const account = (name: string) => ({ kind: "ServiceAccount", name, namespace: "shop" });
const target = (name: string, rules: object[]) =>
  resource("TrafficTarget", name, { destination: account("api"), sources: [account("web")], rules });

/** Each test replaces the whole policy. */
const applyPolicy = (...manifests: Manifest[]) => mesh.apply("policy.yaml", manifests);
const statusOf = async (options: Parameters<typeof call>[1], to = "api-v1:80") =>
  (await call(web.outbound(to), options)).status;

const decided = async (decision: string) =>
  (await mesh.metrics(api1)).sum("postern_inbound_requests_total", { decision });

async function openEcho(): Promise<Socket> {
  const socket = connect(web.outbound("echo:7"), "127.0.0.1");
  socket.write("ping");
  expect(String((await once(socket, "data"))[0])).toBe("ping");
  return socket;
}

beforeAll(async () => {
  v1 = await startApp((request, response) => {
    if (request.url === "/flaky" && ++flakyCalls % 3 !== 0) response.statusCode = 503;
    if (request.url === "/held") response.flushHeaders();
    else response.end("v1");
  });
  v2 = await startApp((_, response) => response.end("v2"));
  outside = await startApp("outside");
  echo = createServer((socket) => socket.on("error", () => {}).pipe(socket)).listen(0, "127.0.0.1");
  await once(echo, "listening");
  echoPort = (echo.address() as AddressInfo).port;

  await once(http2App.listen(0, "127.0.0.1"), "listening");
  const http2Port = (http2App.address() as AddressInfo).port;
  api1 = await workload("api-1", { labels: { app: "api", version: "v1" }, serves: [v1.port, echoPort] });
  api2 = await workload("api-2", { labels: { app: "api", version: "v2" }, serves: [v2.port, http2Port] });
  web = await workload("web-1", {
    calls: [
      "api-v1:80",
      "api:80",
      "echo:7",
      "h2:80",
      "stalled:80",
      `127.0.0.1:${outside.port}`,
      `127.0.0.1:${echoPort}`,
    ],
  });
  mesh = await startMesh([
    api1,
    api2,
    web,
    service("api", [{ port: 80, appProtocol: "http" }], { selector: {} }),
    service("api-v1", [{ port: 80, targetPort: v1.port, appProtocol: "http" }], { selector: { version: "v1" } }),
    service("api-v2", [{ port: 80, targetPort: v2.port, appProtocol: "http" }], { selector: { version: "v2" } }),
    service("h2", [{ port: 80, targetPort: http2Port, appProtocol: "http2" }], { selector: { version: "v2" } }),
    service("echo", [{ port: 7, targetPort: echoPort }], { selector: { version: "v1" } }),
  ]);
});

afterAll(async () => {
  await mesh?.close();
  await Promise.all([v1, v2, outside].map((app) => app?.close()));
  echo?.close();
  http2App.close();
});

// First, so that the sidecars have seen no other traffic.
test("goes from permissive through suggest and audit to enforcement with no failed request", async () => {
  const loads = [
    startLoad(web.outbound(), { path: "/books/17?page=2" }),
    startLoad(web.outbound(), { method: "POST", path: "/orders", keepAlive: false }),
  ];
  const stream = await openEcho();
  await Promise.all(loads.map((load) => load.more(3)));

  const suggestion = await mesh.cli("policy", "suggest");
  expect(suggestion).toMatchObject({ status: 0, stderr: "" });
  mesh.write("suggested.yaml", suggestion.stdout);
  await applyPolicy(namespace("shop", { "postern.mesh/access-mode": "audit" }));
  expect(await statusOf({ path: "/admin" })).toBe(200);
  await applyPolicy(ENFORCE);
  await Promise.all(loads.map((load) => load.more(5)));

  for (const load of loads) expect((await load.stop()).failures).toEqual([]);
  stream.end("still here");
  expect(await text(stream)).toBe("still here");
  expect(await statusOf({ path: "/books/18" })).toBe(200);
  expect(await statusOf({ path: "/admin" })).toBe(403);
  expect(await statusOf({ method: "DELETE", path: "/orders" })).toBe(403);

  // The one request that audit mode let through was logged and counted, and no other.
  const audited = () => mesh.accessLog(api1).filter((line) => JSON.stringify(line).includes("audit_would_deny"));
  await mesh.waitFor("the audit record", () => audited().length > 0);
  expect(audited().map(({ path }) => path)).toEqual(["/admin"]);
  expect(await decided("audited")).toBe(1);
  await mesh.remove("suggested.yaml");
});

describe("TrafficTargets", () => {
  const routes = resource("HTTPRouteGroup", "api", {
    matches: [
      { name: "public", pathRegex: "/public/.*", methods: ["GET"] },
      { name: "staff", pathRegex: "/admin", headers: [{ "x-role": "owner|staff" }] },
    ],
  });
  const http = target("http", [{ kind: "HTTPRouteGroup", name: "api", matches: ["public", "staff"] }]);
  const tcp = () => [
    resource("TCPRoute", "echo", { matches: { ports: [echoPort] } }),
    target("tcp", [{ kind: "TCPRoute", name: "echo" }]),
  ];

  test("grant only their routes, however a path is spelt", async () => {
    await applyPolicy(ENFORCE, routes, http, ...tcp());
    expect(await statusOf({ path: "/public/a" })).toBe(200);
    expect(await statusOf({ path: "/admin", headers: { "X-Role": "staff" } })).toBe(200);

    const before = v1.requests;
    for (const path of [
      "/admin",
      "/public/../admin",
      "/public/%2e%2e/admin",
      "/public//..//admin",
      "/public/..%2Fadmin",
    ]) {
      const { status, headers } = await call(web.outbound(), { path });
      expect([path, status, headers["postern-error"]]).toEqual([path, 403, "access_denied"]);
    }
    expect(await statusOf({ method: "POST", path: "/public/a" })).toBe(403);
    expect(await statusOf({ path: "/public/a", headers: { host: "api/admin?" } })).toBe(403);
    expect(v1.requests).toBe(before);
  });

  test("are explained as the sidecar decides them", async () => {
    const [allowed, denied, verified] = await Promise.all([
      mesh.cli("explain", "shop/web-1", "api-v1.shop:80", "--path", "/admin", "--header", "X-Role: staff"),
      mesh.cli("explain", "shop/web-1", "api-v1.shop:80", "--path", "/admin", "-o", "json"),
      mesh.cli(
        "verify",
        "connectivity",
        "--from-pod",
        "shop/web-1",
        "--to-pod",
        "shop/api-1",
        "--to-service",
        "echo",
        "--app-protocol",
        "tcp",
      ),
    ]);
    expect(allowed.status).toBe(0);
    expect(allowed.stdout).toContain("TrafficTarget shop/http grants the route api/staff");
    expect(denied.status).toBe(1);
    expect((await call(web.outbound(), { path: "/admin" })).body).toContain(JSON.parse(denied.stdout).reason);
    expect(verified).toMatchObject({
      status: 0,
      stdout: expect.stringContaining("TrafficTarget shop/tcp admits shop/web"),
    });
  });

  test("end the streams that relied on them when withdrawn, and no others", async () => {
    await applyPolicy(ENFORCE, routes, http, ...tcp());
    const stream = await openEcho();
    await applyPolicy(ENFORCE, ...tcp());
    stream.write("again");
    expect(String((await once(stream, "data"))[0])).toBe("again");

    const closed = new Promise((resolve) => stream.on("error", () => {}).once("close", resolve));
    await applyPolicy(ENFORCE, routes, http);
    await closed;
    // The port declares no protocol, so the HTTP rules that are left must not let other bytes through.
    const refused = connect(web.outbound("echo:7"), "127.0.0.1").end("\x00\x01 not HTTP");
    expect(await text(refused).catch(() => "")).not.toContain("\x00\x01");
    await mesh.waitFor("the refusal", () => mesh.logLines(api1).some((line) => line.includes("may send only HTTP")));
  });

  test("say in their status what they lack, and with none the caller is not even told of the Service", async () => {
    await applyPolicy(ENFORCE, http);
    const status = await mesh.waitFor("the status", () =>
      mesh.withStore(
        (store) => store.list(TrafficTarget).find(({ status }) => status?.currentStatus === "error")?.status,
      ),
    );
    expect(status.reason).toBe("it names the HTTPRouteGroup api, which is not in shop");
    expect(await statusOf({ path: "/public/a" })).toBe(403);

    await applyPolicy(ENFORCE);
    expect((await mesh.config(web)).services).toEqual({});
    expect((await call(web.outbound())).headers["postern-error"]).toBe("service_not_allowed");
  });
});

test("a TrafficSplit shares calls by weight", async () => {
  const split = (first: number, second: number) =>
    resource("TrafficSplit", "api", {
      service: "api",
      backends: [
        { service: "api-v1", weight: first },
        { service: "api-v2", weight: second },
      ],
    });
  const answers = async (count: number) =>
    (await Promise.all(Array.from({ length: count }, () => call(web.outbound("api:80"))))).map(({ body }) => body);

  await applyPolicy(split(3, 1));
  const { v1: first = [], v2: second = [] } = Object.groupBy(await answers(100), String);
  expect(first.length + second.length).toBe(100);
  expect(second.length).toBeGreaterThan(4);
  expect(first.length).toBeGreaterThan(second.length);

  await applyPolicy(split(0, 1));
  expect(new Set(await answers(10))).toEqual(new Set(["v2"]));
});

test("a Retry repeats what its conditions name", async () => {
  expect(await statusOf({ path: "/flaky" })).toBe(503);
  const retryPolicy = { retryOn: "5xx", perTryTimeout: "20s", numRetries: 2, retryBackoffBaseInterval: "1ms" };
  await applyPolicy(
    resource("Retry", "api", {
      source: account("web"),
      destinations: [{ kind: "Service", name: "api-v1", namespace: "shop" }],
      retryPolicy,
    }),
  );
  flakyCalls = 0;
  expect(await statusOf({ method: "POST", path: "/flaky", body: "order" })).toBe(200);
  expect(flakyCalls).toBe(3);
});

test("an UpstreamTrafficSetting limits the rate at the server and the requests in flight at the client", async () => {
  const local = {
    requests: 1,
    burst: 1,
    unit: "hour",
    responseStatusCode: 509,
    responseHeadersToAdd: [{ name: "X-Why", value: "busy" }],
  };
  await applyPolicy(
    resource("UpstreamTrafficSetting", "api", {
      host: "api-v1.shop.svc.cluster.local",
      connectionSettings: { http: { maxRequests: 1, maxPendingRequests: 0 } },
      httpRoutes: [{ path: "/search", rateLimit: { local } }],
    }),
  );
  expect([await statusOf({ path: "/search" }), await statusOf({ path: "/search?q=2" })]).toEqual([200, 200]);
  expect(await call(web.outbound(), { path: "/x/../search" })).toMatchObject({
    status: 509,
    headers: { "x-why": "busy", "postern-error": "rate_limited" },
  });
  expect(await statusOf({ path: "/other" })).toBe(200);

  const held = connect(web.outbound(), "127.0.0.1");
  held.write("GET /held HTTP/1.1\r\nhost: api\r\n\r\n");
  await once(held, "data");
  expect(await call(web.outbound())).toMatchObject({ status: 503, headers: { "postern-error": "upstream_overflow" } });
  held.destroy();
});

test("an UpstreamTrafficSetting's connectTimeout ends the wait for a pod that does not answer", async () => {
  const connectionSettings = { tcp: { connectTimeout: "150ms" } };
  await applyPolicy(
    // A Service of its own, so that no connection to it is open yet.
    service("stalled", [{ port: 80, targetPort: v2.port, appProtocol: "http" }], { selector: { version: "v2" } }),
    resource("UpstreamTrafficSetting", "stalled", { host: "stalled.shop.svc.cluster.local", connectionSettings }),
  );
  const sidecar = mesh.pid(api2);
  process.kill(sidecar, "SIGSTOP");
  onTestFinished(() => void process.kill(sidecar, "SIGCONT"));
  expect(await call(web.outbound("stalled:80"))).toMatchObject({
    status: 503,
    body: expect.stringContaining("no answer in 150 ms"),
  });
});

test("a limit on connections resets the one past it, and leaves the open one alone", async () => {
  const rateLimit = { local: { tcp: { connections: 1, unit: "hour" } } };
  await applyPolicy(resource("UpstreamTrafficSetting", "echo", { host: "echo.shop.svc.cluster.local", rateLimit }));
  const first = await openEcho();
  expect(await text(connect(web.outbound("echo:7"), "127.0.0.1").end("ping")).catch(() => "")).not.toContain("ping");
  await mesh.waitFor("the refusal", () => mesh.logLines(api1).some((line) => line.includes("1 connections per hour")));
  expect(await text(first.end("still here"))).toBe("still here");
});

test("a rate limit counts each stream of an HTTP/2 connection, and refuses in the caller's protocol", async () => {
  const http = { requests: 2, unit: "hour", responseHeadersToAdd: [{ name: "Retry-After", value: "60" }] };
  await applyPolicy(
    resource("UpstreamTrafficSetting", "h2", { host: "h2.shop.svc.cluster.local", rateLimit: { local: { http } } }),
  );
  const session = connectHttp2(`http://127.0.0.1:${web.outbound("h2:80")}`);
  onTestFinished(() => session.destroy());
  const send = async (headers = {}) => (await once(session.request(headers).end().resume(), "response"))[0];

  const answers = await Promise.all([send(), send(), send(), send()]);
  expect(answers.map((answer) => answer[":status"]).sort()).toEqual([200, 200, 429, 429]);
  const why = { "postern-error": "rate_limited", "retry-after": "60" };
  expect(await send()).toMatchObject({ ":status": 429, ...why });
  expect(await send({ ":method": "POST", "content-type": "application/grpc" })).toMatchObject({
    ":status": 200,
    "grpc-status": "14",
    ...why,
  });
  expect(http2Streams).toBe(2);

  await applyPolicy();
  expect(await send()).toMatchObject({ ":status": 200 });
});

test("an Egress opens only its own hosts and ports once enableEgress is off", async () => {
  const out = (host: string, path = "/") =>
    call(web.outbound(`127.0.0.1:${outside.port}`), { path, headers: { host } });
  const ping = () => text(connect(web.outbound(`127.0.0.1:${echoPort}`), "127.0.0.1").end("ping")).catch(() => "");
  const closed = meshConfig({ traffic: { enableEgress: false } });
  expect((await out("anything.test")).status).toBe(200);

  await applyPolicy(closed);
  expect((await out("localhost")).headers["postern-error"]).toBe("egress_denied");
  expect(await ping()).toBe("");

  const sources = [account("web")];
  await applyPolicy(
    closed,
    resource("HTTPRouteGroup", "status", { matches: [{ name: "status", pathRegex: "/status" }] }),
    resource("Egress", "http", {
      sources,
      hosts: ["localhost"],
      ports: [{ number: outside.port, protocol: "http" }],
      matches: [{ apiGroup: "specs.smi-spec.io/v1alpha4", kind: "HTTPRouteGroup", name: "status" }],
    }),
    resource("Egress", "tcp", {
      sources,
      ipAddresses: ["127.0.0.1/32"],
      ports: [{ number: echoPort, protocol: "tcp" }],
    }),
  );
  expect((await out(`localhost:${outside.port}`, "/status")).status).toBe(200);
  expect((await out("localhost", "/other")).status).toBe(403);
  expect((await out("anything.test", "/status")).status).toBe(403);
  expect(await ping()).toBe("ping");

  await applyPolicy(
    closed,
    resource("Egress", "https", { sources, hosts: ["pay.test"], ports: [{ number: echoPort, protocol: "https" }] }),
  );
  // The echo sends a ClientHello back, which a client takes for a protocol fault, and not for a reset.
  const hello = (servername: string) =>
    text(connectTls({ host: "127.0.0.1", port: web.outbound(`127.0.0.1:${echoPort}`), servername })).catch(
      ({ code }) => code,
    );
  expect(await hello("pay.test")).toMatch(/^ERR_SSL/);
  expect(await hello("other.test")).toBe("ECONNRESET");
  expect(await ping()).toBe("");
});

describe("callers with no sidecar", () => {
  const ingress = (protocol: string, source: object, tls?: object) =>
    resource("IngressBackend", "api", {
      backends: [{ name: "api-v1", port: { number: v1.port, protocol }, tls }],
      sources: [source],
    });
  const direct = () =>
    call(api1.inbound()).then(
      ({ status }) => status,
      () => "reset",
    );

  test("are admitted by an IngressBackend from its addresses only", async () => {
    await applyPolicy(ingress("http", { kind: "IPRange", name: "10.0.0.0/8" }));
    expect(await direct()).toBe(403);
    const admitting = ingress("http", { kind: "IPRange", name: "127.0.0.0/8" });
    await applyPolicy(admitting, { ...admitting, metadata: { name: "late", namespace: "shop" } });
    expect(await direct()).toBe(200);
    expect(await statusOf({})).toBe(200);

    const to = ["--to-pod", "shop/api-1", "--to-service", "api-v1", "--to-port", String(v1.port)];
    const [verified, conflicts] = await Promise.all([
      mesh.cli("verify", "ingress", "--from-service", "shop/api-v2", ...to),
      mesh.cli("policy", "check-conflicts", "IngressBackend"),
    ]);
    expect(verified).toMatchObject({ status: 0, stdout: expect.stringContaining("shop/api admits the client") });
    expect(conflicts).toMatchObject({
      status: 1,
      stdout: expect.stringContaining("shop/late conflicts with shop/api"),
    });
  });

  test("are admitted over https with the gateway's certificate, if it is the principal named, or with none if that check is skipped", async () => {
    const name = "gateway.edge.cluster.local";
    const secret = { name: "gateway", namespace: "edge" };
    const gateway = meshConfig({
      certificate: { ingressGateway: { subjectAltNames: [name], validityDuration: "1h", secret } },
    });
    await applyPolicy(gateway, ingress("https", { kind: "AuthenticatedPrincipal", name }));
    const issued = await mesh.waitFor("the gateway's Secret", () =>
      mesh.withStore((store) => store.get(Secret, "edge", "gateway")),
    );
    const [ca, cert, key] = ["ca.crt", "tls.crt", "tls.key"].map((entry) => secretValue(issued, entry));
    const get = (credentials: object) => {
      const socket = connectTls({
        host: "127.0.0.1",
        port: api1.inbound(),
        servername: "api.shop.cluster.local",
        ca,
        ...credentials,
      });
      socket.write("GET / HTTP/1.1\r\nhost: api\r\nconnection: close\r\n\r\n");
      return text(socket).then(
        (answer) => answer.slice(0, 12),
        () => "refused",
      );
    };
    expect(await get({ cert, key })).toBe("HTTP/1.1 200");
    expect(await get({})).toBe("refused");
    expect(await direct()).toBe(403);

    await applyPolicy(gateway, ingress("https", { kind: "AuthenticatedPrincipal", name: "other.edge.cluster.local" }));
    expect(await get({ cert, key })).toBe("HTTP/1.1 403");

    const skipping = (range: string) =>
      ingress("https", { kind: "IPRange", name: range }, { skipClientCertValidation: true });
    await applyPolicy(gateway, skipping("127.0.0.0/8"));
    expect(await get({})).toBe("HTTP/1.1 200");
    expect(await direct()).toBe(403);
    await applyPolicy(gateway, skipping("10.0.0.0/8"));
    expect(await get({})).toBe("HTTP/1.1 403");
  });

  test("are let in and counted during onboarding, and at no other time", async () => {
    await applyPolicy(namespace("shop", { "postern.mesh/onboarding": "enabled" }));
    expect(await direct()).toBe(200);
    await mesh.waitFor("the count", async () => (await decided("plaintext")) === 1);
    const { callers } = JSON.parse((await mesh.admin(api1, "/traffic")).body);
    expect(callers).toContainEqual(expect.objectContaining({ source: "127.0.0.1", plaintext: true }));

    await applyPolicy();
    const before = v1.requests;
    expect(await direct()).not.toBe(200);
    expect(v1.requests).toBe(before);
  });
});
