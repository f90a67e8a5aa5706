import { spawn, spawnSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { Agent } from "node:http";
import { join } from "node:path";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { makeCa } from "../../shared/pki/testing/index.ts";
import {
  type App,
  call,
  freePort,
  resource,
  service,
  startApp,
  startMesh,
  type TestMesh,
  type TestWorkload,
  waitFor,
  workload,
} from "../local/testing/index.ts";
import { peer } from "../peers/path.ts";
import { bodiesIn, collectorConfig } from "./testing/otelcol.ts";

let mesh: TestMesh;
let app: App;
let client: TestWorkload;
let httpbin: TestWorkload;

beforeAll(async () => {
  app = await startApp((_, response) => response.end());
  const where = { namespace: "httpbin" };
  client = await workload("curl-1", { ...where, calls: ["httpbin:14001"] });
  httpbin = await workload("httpbin-1", { ...where, serves: [app.port] });
  mesh = await startMesh([
    client,
    httpbin,
    service("httpbin", [{ port: 14001, targetPort: app.port, appProtocol: "http" }], where),
  ]);
});

afterAll(async () => {
  await mesh?.close();
  await app.close();
});

async function startOtelcol(tls?: Parameters<typeof collectorConfig>[1], port?: number) {
  const collector = {
    port: port ?? (await freePort()),
    output: "",
    signal: (name: NodeJS.Signals) => child.kill(name),
  };
  const config = join(mesh.dir, `otelcol-${collector.port}.conf`);
  writeFileSync(config, collectorConfig(`127.0.0.1:${collector.port}`, tls));
  const child = spawn(peer("otelcol"), ["--config", config], { stdio: ["ignore", "ignore", "pipe"] });
  onTestFinished(() => void child.kill("SIGKILL"));
  child.stderr.setEncoding("utf8").on("data", (text) => {
    collector.output += text;
  });
  await waitFor("the collector", () => {
    if (!collector.output.includes("Everything is ready")) throw new Error(collector.output);
    return true;
  });
  return collector;
}

function exportTo(collector: object, format: string) {
  const openTelemetry = {
    extensionService: { name: "otel-collector", namespace: "otel" },
    attributes: { someKey: "someValue" },
  };
  return mesh.apply("telemetry.yaml", [
    resource(
      "Telemetry",
      "httpbin-log",
      { selector: { app: "httpbin" }, accessLog: { format, openTelemetry } },
      "httpbin",
    ),
    resource("ExtensionService", "otel-collector", { host: "127.0.0.1", protocol: "h2c", ...collector }, "otel"),
  ]);
}

test("a record has OSM's resource, body and attributes, and the request's trace", async () => {
  const collector = await startOtelcol();
  const format = "[%START_TIME%] authority=%REQ(:AUTHORITY)% bytes_received=%BYTES_RECEIVED% bytes_sent=%BYTES_SENT%\n";
  await exportTo({ port: collector.port }, format);
  const traceparent = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01";
  await call(client.outbound(), { method: "HEAD", headers: { host: "httpbin.httpbin:14001", traceparent } });
  await mesh.waitFor("the record", () => collector.output.includes("Flags: 1"));

  const [body] = bodiesIn(collector.output);
  expect(body).toMatch(/^\[.{24}\] authority=httpbin.httpbin:14001 bytes_received=0 bytes_sent=0$/);
  expect(mesh.logLines(httpbin)).toEqual([body]);
  for (const line of [
    `log_name: Str(127.0.0.1.${collector.port})`,
    "zone_name: Str()",
    "cluster_name: Str(httpbin.httpbin)",
    `node_name: Str(${(await mesh.config(httpbin)).self.uuid})`,
    `\nTimestamp: ${body!.slice(1, 20).replace("T", " ")}`,
    "someKey: Str(someValue)",
    "Trace ID: 4bf92f3577b34da6a3ce929d0e0e4736",
    "Span ID: 00f067aa0ba902b7",
  ]) {
    expect(collector.output).toContain(line);
  }
});

test("every record of a 10,000-request burst arrives once, while the sidecar is being scraped", async () => {
  const collector = await startOtelcol();
  await exportTo({ port: collector.port }, "%REQ(:PATH)%");
  const agent = new Agent({ keepAlive: true });
  onTestFinished(() => agent.destroy());
  let next = 0;
  await Promise.all(
    Array.from({ length: 32 }, async () => {
      while (next < 10_000) {
        if (next % 1000 === 0) void mesh.metrics(httpbin);
        expect((await call(client.outbound(), { path: `/${next++}`, agent })).status).toBe(200);
      }
    }),
  );
  await mesh.waitFor("the records", () => bodiesIn(collector.output).length >= 10_000);
  expect(new Set(bodiesIn(collector.output)).size).toBe(10_000);
  expect((await mesh.metrics(httpbin)).sum("postern_access_log_dropped_total")).toBe(0);
});

test("traffic goes on while the collector refuses and then hangs, and export resumes unaided", async () => {
  const port = await freePort();
  await exportTo({ port }, "%REQ(:PATH)%");
  const send = async (path: string) => expect((await call(client.outbound(), { path })).status).toBe(200);
  await send("/refused");
  await mesh.waitFor("the warning", () => mesh.stderr.includes(`otlp 127.0.0.1:${port}`));
  const collector = await startOtelcol(undefined, port);
  await mesh.waitFor("the record that waited", () => collector.output.includes("/refused"));

  collector.signal("SIGSTOP");
  // More than a batch, so that an export is hanging while the rest are served.
  for (let count = 0; count < 600; count++) await send(`/hung/${count}`);
  collector.signal("SIGCONT");
  await mesh.waitFor("the rest", () => new Set(bodiesIn(collector.output)).size === 601);
});

test("over TLS, records go only to a collector with the expected name", async () => {
  const ca = makeCa();
  const leaf = ca.leaf({ dnsNames: ["collector.example"] });
  const collector = await startOtelcol({ cert_pem: leaf.cert, key_pem: leaf.key });

  await exportTo({ port: collector.port, tls: { ca: ca.cert, serverName: "other.example" } }, "%REQ(:PATH)%");
  await call(client.outbound(), { path: "/wrong-name" });
  await mesh.waitFor("the warning", () => mesh.stderr.includes("other.example"));

  await exportTo({ port: collector.port, tls: { ca: ca.cert, serverName: "collector.example" } }, "%REQ(:PATH)%");
  await call(client.outbound(), { path: "/secure" });
  await mesh.waitFor("the record", () => collector.output.includes("/secure"));
  expect(bodiesIn(collector.output)).toEqual(["/secure"]);
});

test("promtool finds no fault in a sidecar's or the controller's metrics, but for the names that others chose", async () => {
  for (const proxy of [client, httpbin, undefined]) {
    const { status, stderr } = spawnSync(peer("promtool"), ["check", "metrics"], {
      input: (await mesh.metrics(proxy)).text,
      encoding: "utf8",
    });
    // It exits with 3 for remarks on style, and with 1 when it cannot parse.
    expect([0, 3], stderr).toContain(status);
    const inherited = /^(osm|envoy|nodejs)_\w+ .*(suffix|abbreviated units|should not include type)/;
    expect(stderr.split("\n").filter((line) => line && !inherited.test(line))).toEqual([]);
  }
});
