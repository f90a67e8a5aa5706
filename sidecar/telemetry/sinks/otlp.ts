import type { Exchange } from "../../exchange/exchange.ts";
import { LineBuffer } from "../log/line-buffer.ts";
import { type Renderer, Sink, type SinkOptions } from "./sink.ts";

const BATCH_RECORDS = 512;
/** Well under the 4 MiB that a collector accepts by default, even at three bytes a character. */
const BATCH_BYTES = 512 * 1024;
export const MAX_QUEUED_RECORDS = 16_384;
const MAX_QUEUED_BYTES = 8 * 1024 * 1024;
const FLUSH_INTERVAL_MS = 1000;

/** The gRPC codes that OTLP says to retry. */
const RETRYABLE = new Set([1, 4, 8, 10, 11, 14, 15]);
const UNAVAILABLE = 14;
/** For a batch that reached the collector and failed there, since the batch itself may be the cause. */
const MAX_ATTEMPTS = 3;

export interface OtlpRecord {
  body: string;
  epochMs: number;
  traceparent: string | undefined;
}

export interface Collector {
  export(records: OtlpRecord[]): Promise<void>;
  close(): void;
}

export class OtlpSink extends Sink {
  readonly #connect: () => Promise<Collector>;
  readonly #line = new LineBuffer();
  #collector: Promise<Collector> | undefined;
  /** Oldest first. The last is being filled, unless it is the one in flight. */
  readonly #batches: { records: OtlpRecord[]; bytes: number; sealed: boolean; attempts: number }[] = [];
  #queuedRecords = 0;
  #queuedBytes = 0;
  #failures = 0;

  constructor(connect: () => Promise<Collector>, options: SinkOptions) {
    super(options, FLUSH_INTERVAL_MS);
    this.#connect = connect;
    // Loading the exporter takes a while, and is best done before the traffic comes.
    this.#collector = connect();
    this.#collector.catch(() => {});
  }

  add(exchange: Exchange, render: Renderer): void {
    if (this.#queuedRecords >= MAX_QUEUED_RECORDS || this.#queuedBytes >= MAX_QUEUED_BYTES) {
      this.overflowed();
      return;
    }
    const line = this.#line;
    line.clear();
    render(exchange, line);
    // A record is not a line, and needs no newline.
    line.length--;

    let batch = this.#batches.at(-1);
    if (!batch || batch.sealed) {
      batch = { records: [], bytes: 0, sealed: false, attempts: 0 };
      this.#batches.push(batch);
    }
    batch.records.push({ body: line.toString(), epochMs: exchange.startTime, traceparent: traceparentOf(exchange) });
    batch.bytes += line.length;
    batch.sealed = batch.records.length >= BATCH_RECORDS || batch.bytes >= BATCH_BYTES;
    this.#queuedRecords++;
    this.#queuedBytes += line.length;
    this.added(batch.sealed);
  }

  protected backlog(): "none" | "some" | "batch" {
    const oldest = this.#batches[0];
    return oldest ? (oldest.sealed ? "batch" : "some") : "none";
  }

  protected async sendBatch(): Promise<void> {
    const batch = this.#batches[0]!;
    batch.sealed = true;
    let outcome: "sent" | "sendFailed" = "sent";
    try {
      this.#collector ??= this.#connect();
      await (await this.#collector).export(batch.records);
      this.#failures = 0;
    } catch (error) {
      this.warn(error);
      // A new channel, because an old one may be stuck, or be minutes into a back-off of its own.
      this.#disconnect();
      const { code } = error as { code?: number };
      if (code === UNAVAILABLE || (RETRYABLE.has(code!) && ++batch.attempts < MAX_ATTEMPTS)) {
        return this.backOff(++this.#failures);
      }
      outcome = "sendFailed";
    }
    if (this.abandoned) return;
    this.#batches.shift();
    this.#queuedRecords -= batch.records.length;
    this.#queuedBytes -= batch.bytes;
    this.counters[outcome] += batch.records.length;
    if (outcome === "sendFailed") await this.backOff(++this.#failures);
  }

  protected release(): number {
    this.#disconnect();
    return this.#queuedRecords;
  }

  #disconnect(): void {
    this.#collector?.then((collector) => collector.close()).catch(() => {});
    this.#collector = undefined;
  }
}

/** W3C Trace Context: a later version may add fields, and an ID of zeros is no ID. */
const TRACEPARENT = /^(?!ff)[0-9a-f]{2}-(?!0{32})[0-9a-f]{32}-(?!0{16})[0-9a-f]{16}-[0-9a-f]{2}(?:$|(?<!^00.{53})-)/;

function traceparentOf({ request }: Exchange): string | undefined {
  const value = request?.header("traceparent");
  // A copy, since a slice would keep the request's whole head alive while the record waits.
  return value && TRACEPARENT.test(value) ? Buffer.from(value, "latin1").toString("latin1", 0, 55) : undefined;
}
