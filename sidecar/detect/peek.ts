// Looks at a client's first bytes, and leaves them for whoever serves the connection.
import type { Channel, ChannelSink } from "../net/channel.ts";

const MAX_PEEK_BYTES = 32 * 1024;
/** Each piece is judged with all before it, so their count is bounded too. */
const MAX_PIECES = 4096;

export interface PeekOptions<T> {
  /** Undefined asks for more bytes. */
  judge(bytes: Buffer): T | undefined;
  /** How long to wait for the first byte, and for each further one. With none, for as long as the client stays. */
  silenceMs: number | undefined;
  stallMs: number;
  /** The channel is paused, with the bytes put back. No result means that the client stalled, ended or sent too much. */
  done(result: T | undefined, bytes: Buffer, ended: boolean): void;
  /** The connection was lost first. */
  lost?(error: Error | undefined): void;
}

export class Peek<T> implements ChannelSink {
  readonly #channel: Channel;
  readonly #options: PeekOptions<T>;
  #bytes: Buffer = Buffer.alloc(0);
  #pieces = 0;
  #timer: NodeJS.Timeout | undefined;

  constructor(channel: Channel, options: PeekOptions<T>) {
    this.#channel = channel;
    this.#options = options;
    if (options.silenceMs !== undefined) this.#wait(options.silenceMs);
    channel.sink = this;
    channel.resume();
  }

  /** Stops waiting, and reports no result. */
  giveUp(): void {
    this.#finish(undefined);
  }

  onData(buffer: Buffer, start: number, end: number): void {
    this.#bytes = Buffer.concat([this.#bytes, buffer.subarray(start, end)]);
    const result = this.#options.judge(this.#bytes.subarray(0, MAX_PEEK_BYTES));
    if (result !== undefined || this.#bytes.length >= MAX_PEEK_BYTES || ++this.#pieces > MAX_PIECES) {
      this.#finish(result);
    } else {
      this.#wait(this.#options.stallMs);
    }
  }

  onEnd(): void {
    this.giveUp();
  }

  onDrain(): void {}

  onClose(error: Error | undefined): void {
    clearTimeout(this.#timer);
    this.#options.lost?.(error);
  }

  #wait(ms: number): void {
    clearTimeout(this.#timer);
    // Timers run before sockets are polled: after a busy spell, bytes that came in time must be seen first.
    const pieces = this.#pieces;
    const expire = (): void => {
      if (this.#channel.sink === this && this.#pieces === pieces && !this.#channel.unwritable) this.giveUp();
    };
    this.#timer = setTimeout(() => setImmediate(expire), ms);
  }

  #finish(result: T | undefined): void {
    clearTimeout(this.#timer);
    this.#pieces = -1;
    const ended = this.#channel.peerEnded;
    this.#channel.unread(this.#bytes, 0, this.#bytes.length);
    this.#options.done(result, this.#bytes, ended);
  }
}
