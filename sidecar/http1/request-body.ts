// A request's body on its way upstream. Its start is kept: while a connection is found, and for another attempt.
import type { Channel } from "../net/channel.ts";
import { MAX_REPLAY_BYTES } from "../upstream/attempts.ts";
import { Body, type BodySink } from "./body.ts";

/** Bounds the count of pieces as well as their bytes. */
const PIECE_OVERHEAD = 64;

export class RequestBody implements BodySink {
  readonly framing: Body;
  #upstream: Channel | undefined = undefined;
  #kept: Buffer[] | undefined = [];
  #keptBytes = 0;

  constructor(length: number, maxTrailerBytes: number) {
    this.framing = new Body(length, true, maxTrailerBytes);
  }

  get replayable(): boolean {
    return this.#kept !== undefined;
  }

  /** Whether the client should be paused. */
  get full(): boolean {
    return this.#upstream ? this.#upstream.full : this.#keptBytes > MAX_REPLAY_BYTES;
  }

  /** Sends all so far to a new attempt's connection, and the rest as it comes. */
  sendTo(upstream: Channel): void {
    this.#upstream = upstream;
    for (const piece of this.#kept ?? []) upstream.write(piece, 0, piece.length);
  }

  detach(): void {
    this.#upstream = undefined;
  }

  /** There will be no other attempt. */
  forget(): void {
    this.#kept = undefined;
  }

  write(buffer: Buffer, start: number, end: number): void {
    this.#upstream?.write(buffer, start, end);
    if (this.#upstream && this.#keptBytes + end - start > MAX_REPLAY_BYTES) this.#kept = undefined;
    if (!this.#kept) return;
    const piece = Buffer.allocUnsafe(end - start);
    buffer.copy(piece, 0, start, end);
    this.#kept.push(piece);
    this.#keptBytes += piece.length + PIECE_OVERHEAD;
  }

  writeText(text: string): void {
    this.write(Buffer.from(text, "latin1"), 0, text.length);
  }
}
