// usage: main.ts [ID...]   Runs the benchmarks, or those named, and writes build/bench.json.
import { availableParallelism, cpus } from "node:os";
import { controllerBenchmarks } from "./controller/index.ts";
import { engineBenchmarks } from "./engine/index.ts";
import { type Benchmark, describe, isMet } from "./figures.ts";
import { cpuBenchmarks } from "./proxy/cpu.ts";
import { enduranceBenchmarks } from "./proxy/endurance.ts";
import { footprintBenchmarks } from "./proxy/footprint.ts";
import { latencyBenchmark } from "./proxy/latency.ts";
import { otlpBenchmark } from "./proxy/otlp.ts";
import { revocationBenchmark } from "./proxy/revocation.ts";
import { scrapeBenchmark } from "./proxy/scrape.ts";
import { saveResult } from "./results.ts";

const BENCHMARKS: Benchmark[] = [
  ...cpuBenchmarks,
  latencyBenchmark,
  ...footprintBenchmarks,
  otlpBenchmark,
  revocationBenchmark,
  scrapeBenchmark,
  ...engineBenchmarks,
  ...controllerBenchmarks,
  ...enduranceBenchmarks,
];

const wanted = process.argv.slice(2);
const ids = BENCHMARKS.map(({ id }) => id);
const unknown = wanted.find((id) => !ids.includes(id));
if (unknown) throw new Error(`there is no benchmark ${unknown}; choose from ${ids.join(", ")}`);
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => process.exit(1));

const machine = `${availableParallelism()} cores of ${cpus()[0]?.model}, Node ${process.versions.node}`;
console.log(`${machine}. Medians, with the range over the rounds.`);
let missed = 0;
for (const { id, title, run } of BENCHMARKS) {
  if (wanted.length > 0 && !wanted.includes(id)) continue;
  console.log(`\n${title}`);
  const figures = await run();
  for (const result of figures) console.log(describe(result).trimEnd());
  saveResult(id, { title, figures });
  missed += figures.filter((result) => !isMet(result)).length;
}

console.log(`\n${missed === 0 ? "Every target was met." : `Targets missed: ${missed}.`}`);
