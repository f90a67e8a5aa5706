// A program that logs more than a reader could take, and reports its counters on standard error.
import { setImmediate as nextTurn } from "node:timers/promises";
import { createLogger } from "../../../shared/log.ts";
import { LineSink } from "../sinks/line-sink.ts";
import { SinkCounters } from "../sinks/sink.ts";
import { stdoutTransport } from "../sinks/stdout.ts";

const counters = new SinkCounters();
const sink = new LineSink(stdoutTransport(), { name: "stdout", counters, log: createLogger("test", () => {}) });
for (let count = 0; count < 10_000; count++) {
  sink.add(undefined as never, (_, out) => out.text("x".repeat(1000)));
  if (count % 100 === 0) await nextTurn();
}
await sink.close(50);
process.stderr.write(JSON.stringify(counters), () => process.exit());
