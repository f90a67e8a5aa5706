// What exporting every access record to a real OpenTelemetry Collector adds to a sidecar that already logs it.
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { peer } from "../../peers/path.ts";
import { type Benchmark, type Figure, figure } from "../figures.ts";
import { freePort, isListening, rssMb, Sandbox, until } from "../processes.ts";
import { cpuPerRequest, ROUNDS } from "./cpu.ts";
import { h2load, startNginx } from "./load.ts";
import { adminGet, manifest, startPostern, telemetry } from "./postern.ts";

export const otlpBenchmark: Benchmark = { id: "otlp", title: "OTLP export, at 4,000 requests/s", run };

/** At a fixed rate, so that the collector keeps up and both pairs do the same work. */
const LOAD = h2load("--h1", "-c32", "--rps=125");

async function run(): Promise<Figure[]> {
  await using plainSandbox = new Sandbox();
  await using sandbox = new Sandbox();
  const options = { protocol: "http1", accessLog: true, rules: 0, appPort: await startNginx(sandbox, false) } as const;
  const collector = { host: "127.0.0.1", port: await startCollector(sandbox), protocol: "h2c" };
  const plain = await startPostern(plainSandbox, options);
  const exporting = await startPostern(sandbox, options, [
    manifest("config.openservicemesh.io/v1alpha2", "ExtensionService", "collector", collector),
    telemetry({ openTelemetry: { extensionService: { namespace: "bench", name: "collector" } } }),
  ]);
  // The exporter's code runs once a batch, so V8 takes a while to compile it.
  await Promise.all([plain, exporting].map(({ port }) => LOAD(port, 20)));
  const added = { cpu: [] as number[], rss: [] as number[] };
  for (let round = 0; round < ROUNDS; round++) {
    // At the same time, since the machine drifts between turns by more than the difference that is sought.
    const [without, withExport] = await Promise.all([plain, exporting].map((pair) => cpuPerRequest(pair, LOAD, 5)));
    added.cpu.push(withExport! - without!);
    added.rss.push(rssMb(exporting.pids[0]!) - rssMb(plain.pids[0]!));
  }
  const scrape = await (await adminGet(exporting.adminPorts[0]!, "/stats/prometheus")).text();
  const counts = (name: string): number[] =>
    [...scrape.matchAll(new RegExp(`^postern_access_log_${name}_total\\{.*otlp.*\\} (\\d+)$`, "gm"))].map(([, n]) =>
      Number(n),
    );
  if (!counts("records").some(Boolean) || counts("dropped").some(Boolean))
    throw new Error("not every record was exported");
  return [figure("CPU for each record", "µs", added.cpu, { atMost: 10 }), figure("RSS", "MB", added.rss)];
}

async function startCollector(sandbox: Sandbox): Promise<number> {
  const port = await freePort();
  const config = {
    receivers: { otlp: { protocols: { grpc: { endpoint: `127.0.0.1:${port}` } } } },
    exporters: { debug: { verbosity: "basic" } },
    service: {
      telemetry: { metrics: { level: "none" } },
      pipelines: { logs: { receivers: ["otlp"], exporters: ["debug"] } },
    },
  };
  writeFileSync(join(sandbox.dir, "collector.json"), JSON.stringify(config));
  sandbox.start("collector", peer("otelcol"), ["--config", "collector.json"]);
  await until("the collector", () => isListening(port));
  return port;
}
