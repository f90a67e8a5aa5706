import { expect, onTestFinished, test, vi } from "vitest";
import { freePort } from "../../../shared/testing/ports.ts";
import type { LineBuffer } from "../log/line-buffer.ts";
import { startCollector } from "../testing/collector.ts";
import { exchange, request, self, sinkOptions } from "../testing/exchanges.ts";
import { MAX_QUEUED_RECORDS, OtlpSink } from "./otlp.ts";
import { connectCollector } from "./otlp-collector.ts";
import { Routes } from "./route.ts";

const until = (check: () => void) => vi.waitFor(check, { timeout: 25_000, interval: 20 });
const recordsIn = (received: string) => new Set(received.match(/<\d+>/g)).size;

function sinkTo(port: number) {
  const options = sinkOptions();
  const target = { type: "otlp", host: "127.0.0.1", port, attributes: {} } as const;
  const sink = new OtlpSink(() => connectCollector(target, self, new Routes(vi.fn(), vi.fn())), options);
  onTestFinished(() => sink.close(0));
  let next = 0;
  const render = (_: unknown, out: LineBuffer) => {
    out.text(`<${next++}>`);
    out.byte(0x0a);
  };
  const log = (count: number, record = exchange()) => {
    for (let i = 0; i < count; i++) sink.add(record, render);
  };
  return { ...options, sink, log };
}

async function collectorOn(port?: number) {
  const collector = await startCollector(port);
  onTestFinished(collector.stop);
  return collector;
}

test("full batches go without waiting for the interval, and shutdown flushes the rest", async () => {
  const collector = await collectorOn();
  const { sink, log, counters } = sinkTo(collector.port);
  // The flush timer is set on a clock that never moves.
  vi.useFakeTimers({ toFake: ["setTimeout"] });
  log(512 * 6 + 10);
  vi.useRealTimers();
  await until(() => expect(counters.sent).toBe(512 * 6));
  await sink.close(20_000);
  expect(recordsIn(collector.received)).toBe(512 * 6 + 10);
  expect(counters).toMatchObject({ sent: 512 * 6 + 10, queueFull: 0, sendFailed: 0 });
});

test("a collector that refuses, hangs and returns costs counted drops and a bounded queue, and export resumes", async () => {
  const port = await freePort();
  const { log, counters, warnings } = sinkTo(port);
  log(1000);
  await until(() => expect(warnings.join()).toContain("ECONNREFUSED"));

  const collector = await collectorOn(port);
  collector.mode = "hang";
  await until(() => expect(collector.calls).toBeGreaterThan(0));
  log(MAX_QUEUED_RECORDS);
  expect(counters).toMatchObject({ sent: 0, queueFull: 1000 });

  collector.mode = "accept";
  await until(() => expect(counters.sent).toBe(MAX_QUEUED_RECORDS));
  expect(recordsIn(collector.received)).toBe(MAX_QUEUED_RECORDS);
});

test("a batch that the collector rejects is counted and not sent again", async () => {
  const collector = await collectorOn();
  collector.mode = "reject";
  const { log, counters } = sinkTo(collector.port);
  log(512);
  await until(() => expect(counters.sendFailed).toBe(512));
  expect(collector.calls).toBe(1);
});

test("shutdown gives up on a collector that hangs", async () => {
  const collector = await collectorOn();
  collector.mode = "hang";
  const { sink, log, counters } = sinkTo(collector.port);
  log(3);
  await sink.close(100);
  expect(counters).toMatchObject({ sent: 0, sendFailed: 3 });
});

const TRACE = "4bf92f3577b34da6a3ce929d0e0e4736";
test.each([
  [`00-${TRACE}-00f067aa0ba902b7-01`, true],
  [`01-${TRACE}-00f067aa0ba902b7-01-more`, true],
  [`00-${TRACE}-00f067aa0ba902b7-01-more`, false],
  [`ff-${TRACE}-00f067aa0ba902b7-01`, false],
  [`00-${TRACE}-0000000000000000-01`, false],
])("traceparent %s gives a trace ID: %s", async (traceparent, expected) => {
  const collector = await collectorOn();
  const { sink, log, counters } = sinkTo(collector.port);
  log(1, exchange({ request: request({ traceparent }) }));
  await sink.close(20_000);
  expect(counters.sent).toBe(1);
  expect(collector.received.includes(Buffer.from(TRACE, "hex").toString("latin1"))).toBe(expected);
});

test("steady export takes turns with two buffers, whether or not records come while a batch is in flight", async () => {
  let finish = () => {};
  let exports = 0;
  const collector = {
    export() {
      exports++;
      return new Promise<void>((resolve) => {
        finish = resolve;
      });
    },
    close() {},
  };
  const options = sinkOptions();
  const sink = new OtlpSink(async () => collector, options);
  onTestFinished(() => sink.close(0));
  const buffers = new Set<LineBuffer>();
  let logged = 0;
  const logUpTo = (total: number) => {
    for (; logged < total; logged++) {
      sink.add(exchange(), (_, out) => {
        buffers.add(out);
        out.byte(0x0a);
      });
    }
  };
  for (let batch = 1; batch <= 8; batch++) {
    logUpTo(batch * 512 + (batch % 2));
    await until(() => expect(exports).toBe(batch));
    finish();
    await until(() => expect(options.counters.sent).toBe(batch * 512));
  }
  expect(buffers.size).toBe(2);
});
