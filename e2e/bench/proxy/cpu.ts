// CPU per request: load → proxy → mutual TLS → proxy → nginx, with the contenders taking turns.
import { type Benchmark, type Figure, figure, ratios } from "../figures.ts";
import { cpuMicros, rssMb, Sandbox } from "../processes.ts";
import { startEnvoy } from "./envoy.ts";
import { startHaproxy } from "./haproxy.ts";
import { h2load, type Load, startNginx, wrk } from "./load.ts";
import type { Pair, PairOptions } from "./pair.ts";
import { startPostern } from "./postern.ts";

export const ROUNDS = 5;
const ROUND_SECONDS = 2;
const WARM_UP_SECONDS = 3;

interface Scenario extends Partial<Omit<PairOptions, "appPort">> {
  id: string;
  title: string;
  load: Load;
  /** The most that Postern may use, as a share of each peer's. HAProxy does not run where it would do less work. */
  envoy: number;
  haproxy?: number | "compare";
}

const SMALL = wrk("1k", 32);
const LARGE = wrk("1m", 8);

const SCENARIOS: Scenario[] = [
  { id: "http1", title: "HTTP/1.1, 1 KiB, 32 connections, logs off", load: SMALL, envoy: 0.5, haproxy: 1.25 },
  { id: "log", title: "The same with the default JSON log", load: SMALL, accessLog: true, envoy: 0.5 },
  {
    id: "policy",
    title: "The same with the log and a 20-rule policy",
    load: SMALL,
    accessLog: true,
    rules: 20,
    envoy: 0.5,
  },
  {
    id: "http2",
    title: "HTTP/2, 1 KiB, 4 connections × 8 streams",
    load: h2load("-c4", "-m8"),
    protocol: "http2",
    envoy: 0.8,
    haproxy: "compare",
  },
  { id: "large", title: "HTTP/1.1, 1 MiB answers", load: LARGE, envoy: 1, haproxy: "compare" },
  { id: "tcp", title: "Plain TCP, per MiB", load: LARGE, protocol: "tcp", envoy: 1, haproxy: "compare" },
  {
    id: "connect",
    title: "A new client connection for each request",
    load: wrk("1k", 32, "-H", "Connection: close"),
    envoy: 0.8,
    haproxy: "compare",
  },
];

export const cpuBenchmarks: Benchmark[] = SCENARIOS.map((scenario) => ({
  id: scenario.id,
  title: scenario.title,
  run: () => compare(scenario),
}));

/** Microseconds for each request in each proxy: the mean of the pair. */
export async function cpuPerRequest({ port, pids }: Pair, load: Load, seconds = ROUND_SECONDS): Promise<number> {
  const used = (): number => pids.reduce((total, pid) => total + cpuMicros(pid), 0);
  const before = used();
  const requests = await load(port, seconds);
  return (used() - before) / requests / pids.length;
}

async function compare(scenario: Scenario): Promise<Figure[]> {
  const { protocol = "http1", accessLog = false, rules = 0, load } = scenario;
  await using sandbox = new Sandbox();
  const options = { protocol, accessLog, rules, appPort: await startNginx(sandbox, protocol === "http2") };
  const pairs: Record<string, Pair> = {
    Postern: await startPostern(sandbox, options),
    Envoy: await startEnvoy(sandbox, options),
  };
  if (scenario.haproxy) pairs.HAProxy = await startHaproxy(sandbox, options);
  const names = Object.keys(pairs);
  const cpu = Object.fromEntries(names.map((name) => [name, [] as number[]]));
  const rss = structuredClone(cpu);

  for (const name of names) await load(pairs[name]!.port, WARM_UP_SECONDS);
  for (let round = 0; round < ROUNDS; round++) {
    for (const name of round % 2 === 0 ? names : names.toReversed()) {
      cpu[name]!.push(await cpuPerRequest(pairs[name]!, load));
      rss[name]!.push(Math.max(...pairs[name]!.pids.map(rssMb)));
    }
  }

  const against = (name: string, share: number | "compare"): Figure =>
    figure(
      `CPU against ${name}`,
      "×",
      ratios(cpu.Postern!, cpu[name]!),
      share === "compare" ? undefined : { atMost: share },
    );
  return [
    against("Envoy", scenario.envoy),
    ...(scenario.haproxy ? [against("HAProxy", scenario.haproxy)] : []),
    ...names.map((name) => figure(`CPU, ${name}`, "µs", cpu[name]!)),
    figure("RSS, Postern", "MB", rss.Postern!, { atMost: 95 }),
    figure("RSS, Envoy", "MB", rss.Envoy!),
  ];
}
