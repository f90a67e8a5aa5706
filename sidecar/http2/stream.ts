import { ByteQueue } from "./byte-queue.ts";
import type { Connection } from "./connection.ts";
import { ErrorCode } from "./errors.ts";
import { DEFAULT_WINDOW, MAX_FRAME_BYTES } from "./frames.ts";
import type { ResponseHead, Trailers } from "./heads.ts";
import type { Field } from "./hpack/field.ts";

/** How a stream ended, when it did not end cleanly. */
export type StreamFailure =
  | { kind: "reset"; code: number }
  /** The peer has promised that it did not act on the request. */
  | { kind: "refused" }
  | { kind: "malformed" | "oversized"; reason: string }
  /** Its connection has gone. */
  | { kind: "lost"; error: Error | undefined };

/** One listener can serve several streams. It hears nothing more of a stream once it has reset it. */
export interface StreamListener {
  onResponse(head: ResponseHead, endStream: boolean): void;
  /** The bytes are lent. The peer gets room for more only through `Stream.passedOn`. */
  onData(stream: Stream, bytes: Buffer, start: number, end: number, endStream: boolean): void;
  onTrailers(stream: Stream, trailers: Trailers): void;
  /** `stream.sent` has grown. */
  onSent(stream: Stream): void;
  /** May come from inside the call that sends the stream's end. */
  onClose(stream: Stream, failure: StreamFailure | undefined): void;
}

const DEAF: StreamListener = { onResponse() {}, onData() {}, onTrailers() {}, onSent() {}, onClose() {} };
const NOTHING = Buffer.alloc(0);

/** The window of a stream that has shown that it carries bulk. The others keep the protocol's default. */
const BULK_WINDOW = 512 * 1024;
const BULK_EXTRA = BULK_WINDOW - DEFAULT_WINDOW;

/** One stream's state and flow control, in both directions. It holds at most what its source's window let in. */
export class Stream {
  readonly connection: Connection;
  readonly id: number;
  listener: StreamListener = DEAF;
  closed = false;

  /** Content bytes given to the channel. */
  sent = 0;
  sendWindow: number;
  /** END_STREAM has been written. */
  localEnded = false;
  #queue: ByteQueue | undefined = undefined;
  /** What follows the queue: trailers, or `true` for a bare end. */
  #ending: readonly Field[] | boolean = false;
  #resetAfterEnd = false;

  received = 0;
  receiveWindow: number = DEFAULT_WINDOW;
  remoteEnded = false;
  /** Whether the request, or the final response, has come: HEADERS after that are trailers. */
  headReceived = false;
  /** The content-length to hold the peer to, or -1. */
  declaredLength = -1;
  #passed = 0;
  /** Room that is free again, and that the peer has not been told of. */
  #credit = 0;
  #bulk = false;

  constructor(connection: Connection, id: number, sendWindow: number) {
    this.connection = connection;
    this.id = id;
    this.sendWindow = sendWindow;
  }

  sendHeaders(fields: readonly Field[], endStream: boolean): void {
    if (this.closed) return;
    this.connection.writer.headers(this.id, fields, endStream);
    if (endStream) this.#endLocal();
  }

  sendData(bytes: Buffer, start: number, end: number, endStream: boolean): void {
    if (this.closed) return;
    const stop = this.#queue === undefined ? this.#write(bytes, start, end, endStream, false) : start;
    if (stop < end) {
      this.#queue ??= new ByteQueue();
      this.#queue.push(bytes, stop, end);
      this.connection.waiting.add(this);
    }
    if (stop > start) this.listener.onSent(this);
    if (!endStream) return;
    if (this.#queue !== undefined) this.#ending = true;
    else this.#endLocal();
  }

  sendTrailers(fields: readonly Field[]): void {
    if (this.#queue === undefined) this.sendHeaders(fields, true);
    else this.#ending = fields;
  }

  /** RFC 9113 §8.1: once the whole answer is out, tells the peer to stop sending the request. */
  stopReading(): void {
    this.#resetAfterEnd = true;
    if (this.localEnded) this.#endLocal();
  }

  /** What the peer's window has room for goes first, as it would have on a direct connection. */
  reset(code: number): void {
    if (this.closed) return;
    this.listener = DEAF;
    this.#writeQueue(true);
    if (!(this.localEnded && this.remoteEnded)) this.connection.sendReset(this.id, code);
    this.close(undefined);
  }

  /** Sends what waits, as far as there is room now. */
  pump(): void {
    const before = this.sent;
    this.#writeQueue(false);
    if (this.sent > before) this.listener.onSent(this);
    if (this.#queue !== undefined) return;
    this.connection.waiting.delete(this);
    if (this.#ending === true) this.sendData(NOTHING, 0, 0, true);
    else if (this.#ending) this.sendHeaders(this.#ending, true);
  }

  /** The first `total` bytes received are no longer held, so the peer may send as many more. */
  passedOn(total: number): void {
    if (total <= this.#passed) return;
    this.giveBack(total - this.#passed);
    this.#passed = total;
  }

  giveBack(bytes: number): void {
    this.#credit += bytes;
    if (this.remoteEnded || this.closed || this.#credit < (this.#bulk ? BULK_WINDOW : DEFAULT_WINDOW) >> 2) return;
    if (!this.#bulk && this.connection.spareWindow >= BULK_EXTRA) {
      this.#bulk = true;
      this.connection.spareWindow -= BULK_EXTRA;
      this.#credit += BULK_EXTRA;
    }
    this.connection.writer.windowUpdate(this.id, this.#credit);
    this.receiveWindow += this.#credit;
    this.#credit = 0;
  }

  closeIfDone(): void {
    if (this.localEnded && this.remoteEnded) this.close(undefined);
  }

  /** For the connection: forgets the stream, and sends nothing. */
  close(failure: StreamFailure | undefined): void {
    if (this.closed) return;
    this.closed = true;
    if (this.#queue !== undefined) this.connection.waiting.delete(this);
    this.#queue = undefined;
    if (this.#bulk) this.connection.spareWindow += BULK_EXTRA;
    this.connection.remove(this);
    this.listener.onClose(this, failure);
  }

  #endLocal(): void {
    this.localEnded = true;
    if (this.closed || !(this.remoteEnded || this.#resetAfterEnd)) return;
    if (!this.remoteEnded) this.connection.sendReset(this.id, ErrorCode.NO_ERROR);
    this.close(undefined);
  }

  #writeQueue(evenIfFull: boolean): void {
    while (this.#queue !== undefined) {
      const { bytes, start, end } = this.#queue.first!;
      const stop = this.#write(bytes, start, end, false, evenIfFull);
      this.#queue.shift(stop - start);
      if (stop < end) return;
      if (this.#queue.length === 0) this.#queue = undefined;
    }
    if (evenIfFull) this.connection.waiting.delete(this);
  }

  /** Writes DATA frames while there is room, and returns where it stopped. */
  #write(bytes: Buffer, start: number, end: number, endStream: boolean, evenIfFull: boolean): number {
    const { connection } = this;
    if (start === end && endStream) connection.writer.data(this.id, bytes, start, end, true);
    let at = start;
    while (at < end && (evenIfFull || !connection.channel.full)) {
      const length = Math.min(end - at, this.sendWindow, connection.sendWindow, MAX_FRAME_BYTES);
      if (length <= 0) break;
      connection.writer.data(this.id, bytes, at, at + length, endStream && at + length === end);
      this.sendWindow -= length;
      connection.sendWindow -= length;
      at += length;
    }
    this.sent += at - start;
    return at;
  }
}
