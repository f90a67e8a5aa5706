import fc from "fast-check";
import { expect, test, vi } from "vitest";
import { KUMA_HTTP_FORMAT, KUMA_TCP_FORMAT, OSM_FORMAT } from "../../../shared/access-log/defaults.ts";
import { OPERATORS } from "../../../shared/access-log/operators.ts";
import { parseFormat } from "../../../shared/access-log/parse.ts";
import type { LogFormat } from "../../../shared/protocol/telemetry.ts";
import { Refusal } from "../../exchange/refusal.ts";
import { exchange, headers, request, self } from "../testing/exchanges.ts";
import { LineBuffer } from "./line-buffer.ts";
import { compileFormat, renderingOnce } from "./render.ts";
import { conditionsOf } from "./select.ts";

const context = { self, kuma: { mesh: "default", service: "web_shop_svc_80" }, ownCertificate: () => undefined };
const TCP = { protocol: undefined, request: undefined, response: undefined, status: 0 };

function render(format: string | LogFormat, changes = {}) {
  const out = new LineBuffer();
  compileFormat(typeof format === "string" ? parseFormat(format) : format, context)(exchange(changes), out);
  return out.toString();
}

test("sinks that share a format each get every line, rendered once", () => {
  const compiled = vi.fn(compileFormat(parseFormat("%RESPONSE_CODE%"), context));
  const shared = renderingOnce(compiled);
  const sinks = [new LineBuffer(), new LineBuffer()];
  for (const record of [exchange(), exchange({ status: 404 })]) for (const out of sinks) shared(record, out);
  expect(sinks.map(String)).toEqual(["200\n404\n", "200\n404\n"]);
  expect(compiled).toHaveBeenCalledTimes(2);
});

test("the default line has OSM's keys and types", () => {
  expect(JSON.parse(render(OSM_FORMAT, { request: request({ "user-agent": "curl/8" }) }))).toStrictEqual({
    start_time: "2022-09-08T16:41:31.933Z",
    method: "GET",
    path: "/items?id=7",
    protocol: "HTTP/1.1",
    response_code: 200,
    response_code_details: "via_upstream",
    response_flags: "-",
    upstream_cluster: "shop/api|8080",
    upstream_host: "10.0.0.2:8080",
    requested_server_name: null,
    bytes_received: 7,
    bytes_sent: 1024,
    duration: 12,
    time_to_first_byte: 10,
    upstream_service_time: "8",
    x_forwarded_for: null,
    user_agent: "curl/8",
    request_id: null,
    authority: "api.shop",
  });
});

test("Kuma's default lines", () => {
  expect(render(KUMA_HTTP_FORMAT)).toBe(
    '[2022-09-08T16:41:31.933Z] default "GET /items?id=7 HTTP/1.1" 200 - 7 1024 12 8 "-" "-" "-" "api.shop" ' +
      '"web_shop_svc_80" "api_shop_svc_80" "10.0.0.1" "10.0.0.2:8080"\n',
  );
  expect(render(KUMA_TCP_FORMAT, { ...TCP, cluster: { name: "passthrough-outbound" } })).toBe(
    "[2022-09-08T16:41:31.933Z] - default 10.0.0.1(web_shop_svc_80)->10.0.0.2:8080(external) took 12ms, " +
      "sent 1024 bytes, received: 7 bytes\n",
  );
});

test("typed JSON keeps the type of a lone operator, and Kuma's JSON quotes everything", () => {
  const json = {
    n: "%DURATION%",
    mixed: "%DURATION%ms %REQ(X)%",
    gone: "%REQ(X)%",
    'q"': ['é"', 1, true, { a: null }],
  };
  expect(JSON.parse(render({ json, typed: true }))).toEqual({ ...json, n: 12, mixed: "12ms -", gone: null });
  expect(JSON.parse(render({ json, typed: false }))).toEqual({ ...json, n: "12", mixed: "12ms -", gone: "-" });
});

test("a text format gets a final newline only if it lacks one", () => {
  expect([render("%RESPONSE_CODE%"), render("%RESPONSE_CODE%\n")]).toEqual(["200\n", "200\n"]);
});

const grpc = { request: request({ "content-type": "application/grpc" }) };
const failed = { response: undefined, status: 503, flags: "UF", refusal: new Refusal("connect_failed", "no route") };

test.each([
  ["%REQ(x-a?X-B)% %REQ(X-C?X-B):2% %REQ(X-C?X-D)%", { request: request({ "x-a": "a", "x-b": "bcd" }) }, "a bc -"],
  ["%REQ(X-ENVOY-ORIGINAL-PATH?:PATH)%", { request: request({ "x-envoy-original-path": "/decoy" }) }, "/items?id=7"],
  ["%REQ_WITHOUT_QUERY(:PATH)% %REQ(Host)% %REQ(:SCHEME)% %RESP(:STATUS)%", {}, "/items api.shop http 200"],
  ["%RESP(ETag)% %TRAILER(x)%", { response: headers({ etag: "1" }), responseTrailers: headers({ x: "2" }) }, "1 2"],
  ["%REQUEST_DURATION% %REQUEST_TX_DURATION% %RESPONSE_DURATION% %RESPONSE_TX_DURATION%", {}, "1 2 10 2"],
  ["%BYTES_SENT% %BYTES_RECEIVED%", { bytesSent: 5 * 2 ** 32, bytesReceived: 1e9 }, "21474836480 1000000000"],
  ["%REQUEST_HEADERS_BYTES% %DOWNSTREAM_WIRE_BYTES_SENT% %UPSTREAM_WIRE_BYTES_SENT%", {}, "100 1124 107"],
  [
    "%DOWNSTREAM_REMOTE_ADDRESS% %DOWNSTREAM_LOCAL_PORT% %UPSTREAM_LOCAL_ADDRESS%",
    {},
    "[fd00::1]:40000 80 10.0.0.1:50000",
  ],
  [
    "%GRPC_STATUS% %GRPC_STATUS(SNAKE_STRING)% %GRPC_STATUS(NUMBER)%",
    { responseTrailers: headers({ "grpc-status": "7" }) },
    "PermissionDenied PERMISSION_DENIED 7",
  ],
  ["%GRPC_STATUS% %GRPC_STATUS_NUMBER%", { ...grpc, ...failed }, "Unavailable 14"],
  [
    "%RESPONSE_CODE_DETAILS% %POSTERN_ERROR% %LOCAL_REPLY_BODY%",
    failed,
    "connect_failed{no route} connect_failed postern: no route",
  ],
  [
    "%POLICY_DECISION% %RESPONSE_CODE_DETAILS%",
    { decision: "audited", decisionReason: "x" },
    "audited audit_would_deny{x}",
  ],
  ["%REQ(:METHOD)% %PROTOCOL% %RESPONSE_CODE% %KUMA_TRAFFIC_DIRECTION%", TCP, "- - 0 OUTBOUND"],
])("renders %s", (format, changes, expected) => {
  expect(render(format, changes)).toBe(`${expected}\n`);
});

test("a format can read the environment, but not what looks secret", () => {
  vi.stubEnv("LOG_ZONE", "west-1");
  vi.stubEnv("VAULT_TOKEN", "s.1");
  expect(render("%ENVIRONMENT(LOG_ZONE):4% %ENVIRONMENT(VAULT_TOKEN)% %ENVIRONMENT(constructor)%")).toBe("west - -\n");
  vi.unstubAllEnvs();
});

test("every operator renders for a connection that was refused before anything was known", () => {
  const json = Object.fromEntries(
    [...OPERATORS].map(([name, kind]) => [name, `%${name}${kind === "header" || kind === "key" ? "(x)" : ""}%`]),
  );
  const nothing = { ...TCP, cluster: undefined, endpoint: undefined, upstream: undefined };
  expect(Object.keys(JSON.parse(render({ json, typed: true }, nothing)))).toEqual([...OPERATORS.keys()]);
});

test("whatever bytes a client sends stay within their field and their line", () => {
  const sent = fc.oneof(
    fc.uint8Array({ maxLength: 40 }).map((bytes) => Buffer.from(bytes)),
    fc.string({ unit: "binary" }).map((text) => Buffer.from(`${text}\u2028\u202e\u0085"\\\n\x1b[2J`)),
  );
  fc.assert(
    fc.property(sent, (bytes) => {
      const changes = { request: request({ x: bytes.toString("latin1") }) };
      const [json, text] = [render('{"x":"%REQ(X)%"}', changes), render({ text: '"%REQ(X)%"' }, changes)];
      expect(json + text).toMatch(/^([^\p{Cc}\u2028\u2029\u202e]*\n){2}$/u);
      const meant = Buffer.from(bytes.toString()).equals(bytes) ? bytes.toString() : bytes.toString("latin1");
      expect([JSON.parse(json).x, JSON.parse(text)]).toEqual([meant, meant]);
    }),
    { seed: 1, numRuns: 500 },
  );
});

test("a value may be far larger than the buffer", () => {
  const value = "v".repeat(90_000);
  expect(render("<%REQ(X)%>", { request: request({ x: value }) })).toBe(`<${value}>\n`);
});

test("a filter passes a listed status or a slow request, and then samples", () => {
  const filter = { statuses: [{ from: 500, to: 599 }], minDurationMs: 100, sampleRate: 0.25 };
  const conditions = conditionsOf({ sink: { type: "stdout" }, filter });
  const passes = (changes: object, dice: number) => conditions.every((one) => one(exchange(changes), dice));
  expect([
    passes({}, 0),
    passes({ status: 503 }, 0),
    passes({ endedAt: 200 }, 0.2),
    passes({ status: 503 }, 0.3),
  ]).toEqual([false, true, true, false]);
});
