import type { Exchange } from "../../exchange/exchange.ts";
import { LineBuffer } from "../log/line-buffer.ts";
import { type Renderer, Sink, type SinkOptions } from "./sink.ts";

const BATCH_BYTES = 48 * 1024;
export const MAX_QUEUED_BYTES = 2 * 1024 * 1024;
const FLUSH_INTERVAL_MS = 50;

/** Somewhere that takes whole lines. */
export interface Transport {
  /** Rejects when no byte can be sent yet. The batch is then kept, and this is tried again. */
  connect?(): Promise<void>;
  /** Rejects when the bytes, or some of them, are lost. */
  write(bytes: Buffer): Promise<void>;
  close?(): void;
}

/** Renders into one buffer while the other is being written. */
export class LineSink extends Sink {
  readonly #transport: Transport;
  #filling = new LineBuffer();
  #spare = new LineBuffer();
  #waiting = 0;
  #inFlight = 0;
  #connectFailures = 0;

  constructor(transport: Transport, options: SinkOptions) {
    super(options, FLUSH_INTERVAL_MS);
    this.#transport = transport;
  }

  add(exchange: Exchange, render: Renderer): void {
    const buffer = this.#filling;
    if (buffer.length >= MAX_QUEUED_BYTES) {
      this.overflowed();
      return;
    }
    render(exchange, buffer);
    this.#waiting++;
    this.added(buffer.length >= BATCH_BYTES);
  }

  protected backlog(): "none" | "some" | "batch" {
    return this.#waiting === 0 ? "none" : this.#filling.length >= BATCH_BYTES ? "batch" : "some";
  }

  protected async sendBatch(): Promise<void> {
    try {
      await this.#transport.connect?.();
      this.#connectFailures = 0;
    } catch (error) {
      this.warn(error);
      return this.backOff(++this.#connectFailures);
    }
    const batch = this.#filling;
    [this.#filling, this.#spare] = [this.#spare, batch];
    [this.#inFlight, this.#waiting] = [this.#waiting, 0];
    try {
      await this.#transport.write(batch.contents());
      this.counters.sent += this.#inFlight;
    } catch (error) {
      this.counters.sendFailed += this.#inFlight;
      this.warn(error);
    }
    this.#inFlight = 0;
    batch.clear();
  }

  protected release(): number {
    this.#transport.close?.();
    const held = this.#waiting + this.#inFlight;
    this.#waiting = this.#inFlight = 0;
    return held;
  }
}
