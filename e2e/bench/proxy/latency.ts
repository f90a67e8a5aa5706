// What a pair adds to a request's time, at a steady rate far below saturation.
import { type Benchmark, type Figure, figure, quantile, ratios } from "../figures.ts";
import { Sandbox } from "../processes.ts";
import { ROUNDS } from "./cpu.ts";
import { startEnvoy } from "./envoy.ts";
import { latencies, startNginx, wrk } from "./load.ts";
import { startPostern } from "./postern.ts";

const ROUND_SECONDS = 3;
const QUANTILES = [
  { name: "p50", share: 0.5, atMost: 0.7 },
  { name: "p99", share: 0.99, atMost: 1 },
];

export const latencyBenchmark: Benchmark = { id: "latency", title: "Added latency at 1,000 requests/s", run };

async function run(): Promise<Figure[]> {
  await using sandbox = new Sandbox();
  const appPort = await startNginx(sandbox, false);
  const options = { protocol: "http1", accessLog: false, rules: 0, appPort } as const;
  const ports = [appPort, (await startPostern(sandbox, options)).port, (await startEnvoy(sandbox, options)).port];
  const rounds = new Map(ports.map((port) => [port, [] as number[][]]));
  for (const port of ports) await wrk("1k", 4)(port, 2);
  for (let round = 0; round < ROUNDS; round++) {
    for (const port of round % 2 === 0 ? ports : ports.toReversed()) {
      rounds.get(port)!.push(await latencies(sandbox, port, ROUND_SECONDS));
    }
  }
  return QUANTILES.flatMap(({ name, share, atMost }) => {
    const [direct, ...through] = ports.map((port) => rounds.get(port)!.map((times) => quantile(times, share)));
    const [postern, envoy] = through.map((times) => times.map((time, round) => time - direct![round]!));
    return [
      figure(`${name} against Envoy`, "×", ratios(postern!, envoy!), { atMost }),
      figure(`${name}, Postern`, "µs", postern!),
      figure(`${name}, Envoy`, "µs", envoy!),
    ];
  });
}
