import { MAX_REPLAY_BYTES } from "../upstream/attempts.ts";
import { ByteQueue } from "./byte-queue.ts";
import type { Field } from "./hpack/field.ts";
import type { Stream } from "./stream.ts";

/**
 * What follows a request's head, on its way upstream. Its start is kept: while a connection is found, and for
 * another attempt. With no stream to send on, the client's window bounds it.
 */
export class RequestReplay {
  #kept: ByteQueue | undefined = new ByteQueue();
  /** Trailers, or `true` for a bare end. */
  #ending: readonly Field[] | boolean = false;

  get replayable(): boolean {
    return this.#kept !== undefined;
  }

  data(upstream: Stream | undefined, bytes: Buffer, start: number, end: number, endStream: boolean): void {
    if (upstream && this.#kept && this.#kept.length + end - start > MAX_REPLAY_BYTES) this.forget();
    this.#kept?.push(bytes, start, end);
    this.#ending = endStream;
    upstream?.sendData(bytes, start, end, endStream);
  }

  trailers(upstream: Stream | undefined, fields: readonly Field[]): void {
    this.#ending = fields;
    upstream?.sendTrailers(fields);
  }

  /** Sends all so far on a new attempt's stream. */
  sendTo(upstream: Stream): void {
    const ending = this.#ending;
    const { first } = this.#kept!;
    for (let chunk = first; chunk; chunk = chunk.next) {
      upstream.sendData(chunk.bytes, chunk.start, chunk.end, ending === true && chunk.next === undefined);
    }
    if (typeof ending !== "boolean") upstream.sendTrailers(ending);
    else if (ending && first === undefined) upstream.sendData(Buffer.alloc(0), 0, 0, true);
  }

  /** There will be no other attempt. */
  forget(): void {
    this.#kept = undefined;
  }
}
