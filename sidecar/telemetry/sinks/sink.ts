// What all sinks share: records wait in a bounded queue, and go out one batch at a time, off the request's path.
import { setTimeout as sleep } from "node:timers/promises";
import { type Logger, messageOf } from "../../../shared/log.ts";
import type { Exchange } from "../../exchange/exchange.ts";
import type { LineBuffer } from "../log/line-buffer.ts";

/** Appends one record, which ends in a newline. */
export type Renderer = (exchange: Exchange, out: LineBuffer) => void;

/** Records, by what became of them. Sinks of one type share these. */
export class SinkCounters {
  sent = 0;
  queueFull = 0;
  sendFailed = 0;
}

export interface SinkOptions {
  /** For diagnostics. */
  name: string;
  counters: SinkCounters;
  log: Logger;
}

const FIRST_RETRY_MS = 200;
const LAST_RETRY_MS = 5000;
const WARNING_INTERVAL_MS = 60_000;

export abstract class Sink {
  protected readonly counters: SinkCounters;
  readonly #options: SinkOptions;
  readonly #flushIntervalMs: number;
  readonly #abandon = new AbortController();
  #timer: NodeJS.Timeout | undefined;
  #sending: Promise<void> | undefined;
  #due = false;
  #closing = false;
  #warnedAt = Number.NEGATIVE_INFINITY;

  constructor(options: SinkOptions, flushIntervalMs: number) {
    this.counters = options.counters;
    this.#options = options;
    this.#flushIntervalMs = flushIntervalMs;
  }

  abstract add(exchange: Exchange, render: Renderer): void;
  protected abstract backlog(): "none" | "some" | "batch";
  /** Sends the oldest records and counts them. Never rejects. */
  protected abstract sendBatch(): Promise<void>;
  /** Lets go of connections, and gives the number of records that were still held. */
  protected abstract release(): number;

  /** Sends what is waiting, and gives up at the deadline. */
  async close(deadlineMs: number): Promise<void> {
    this.#closing = true;
    this.#flush();
    await Promise.race([this.#sending, this.wait(deadlineMs)]);
    this.#abandon.abort();
    const lost = this.release();
    this.counters.sendFailed += lost;
    if (lost > 0)
      this.#options.log.error("access log records were not sent in time", { sink: this.#options.name, lost });
  }

  protected get abandoned(): boolean {
    return this.#abandon.signal.aborted;
  }

  /** Called after each record. A full batch goes at once; a partial one waits for company. */
  protected added(batchIsFull: boolean): void {
    if (batchIsFull) this.#start();
    else this.#timer ??= setTimeout(() => this.#flush(), this.#flushIntervalMs);
  }

  protected overflowed(): void {
    if (this.counters.queueFull++ % 1024 === 0) this.warn("it is not keeping up, so records are being dropped");
  }

  /** An error, since that is all that a sidecar logs by default. */
  protected warn(cause: unknown): void {
    if (performance.now() - this.#warnedAt < WARNING_INTERVAL_MS) return;
    this.#warnedAt = performance.now();
    this.#options.log.error("an access log sink is failing", { sink: this.#options.name, error: messageOf(cause) });
  }

  protected backOff(failures: number): Promise<void> {
    const ceiling = Math.min(FIRST_RETRY_MS * 2 ** (failures - 1), LAST_RETRY_MS);
    return this.wait(ceiling * (0.5 + Math.random() / 2));
  }

  private wait(ms: number): Promise<void> {
    return sleep(ms, undefined, { signal: this.#abandon.signal }).catch(() => {});
  }

  #flush(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#due = true;
    this.#start();
  }

  #start(): void {
    this.#sending ??= this.#send();
  }

  async #send(): Promise<void> {
    // Lets the request that filled the batch finish its turn first.
    await undefined;
    while (!this.abandoned) {
      const backlog = this.backlog();
      if (backlog === "none" || (backlog === "some" && !this.#due && !this.#closing)) break;
      this.#due = false;
      await this.sendBatch();
    }
    this.#due = false;
    this.#sending = undefined;
    if (!this.abandoned && this.backlog() !== "none") this.added(false);
  }
}
