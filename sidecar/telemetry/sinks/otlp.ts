import type { Exchange } from "../../exchange/exchange.ts";
import { OtlpBatch, type OtlpRecord } from "./otlp-batch.ts";
import { type Renderer, Sink, type SinkOptions } from "./sink.ts";

export const MAX_QUEUED_RECORDS = 16_384;
const MAX_QUEUED_BYTES = 8 * 1024 * 1024;
const FLUSH_INTERVAL_MS = 1000;
/** One batch fills while one is in flight. Dropping either would leave its buffer to a full collection. */
const MAX_SPARES = 2;

/** The gRPC codes that OTLP says to retry. */
const RETRYABLE = new Set([1, 4, 8, 10, 11, 14, 15]);
const UNAVAILABLE = 14;
/** For a batch that reached the collector and failed there, since the batch itself may be the cause. */
const MAX_ATTEMPTS = 3;

export interface Collector {
  export(records: OtlpRecord[]): Promise<void>;
  close(): void;
}

export class OtlpSink extends Sink {
  readonly #connect: () => Promise<Collector>;
  #collector: Promise<Collector> | undefined;
  /** Oldest first. The last is being filled, unless it is the one in flight. */
  readonly #batches: OtlpBatch[] = [];
  readonly #spares: OtlpBatch[] = [];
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
    let batch = this.#batches.at(-1);
    if (!batch || batch.sealed) {
      batch = this.#spares.pop() ?? new OtlpBatch();
      this.#batches.push(batch);
    }
    const before = batch.bytes;
    batch.add(exchange, render);
    this.#queuedRecords++;
    this.#queuedBytes += batch.bytes - before;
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
      await (await this.#collector).export(batch.records());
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
    this.#queuedRecords -= batch.count;
    this.#queuedBytes -= batch.bytes;
    this.counters[outcome] += batch.count;
    batch.clear();
    if (this.#spares.length < MAX_SPARES) this.#spares.push(batch);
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
