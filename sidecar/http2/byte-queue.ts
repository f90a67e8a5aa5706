import { MAX_FRAME_BYTES } from "./frames.ts";

export interface Chunk {
  readonly bytes: Buffer;
  start: number;
  end: number;
  next: Chunk | undefined;
}

/** Copies of bytes that must wait. Small pieces share a chunk, so memory follows the bytes and not the frames. */
export class ByteQueue {
  length = 0;
  first: Chunk | undefined = undefined;
  #last: Chunk | undefined = undefined;

  push(bytes: Buffer, start: number, end: number): void {
    let from = start;
    while (from < end) {
      let last = this.#last;
      if (last === undefined || last.end === last.bytes.length) {
        const size = Math.max(end - from, Math.min(this.length, MAX_FRAME_BYTES));
        last = { bytes: Buffer.allocUnsafe(size), start: 0, end: 0, next: undefined };
        if (this.#last === undefined) this.first = last;
        else this.#last.next = last;
        this.#last = last;
      }
      const copied = bytes.copy(last.bytes, last.end, from, end);
      last.end += copied;
      this.length += copied;
      from += copied;
    }
  }

  /** Drops bytes from the front of the first chunk. */
  shift(count: number): void {
    const first = this.first!;
    first.start += count;
    this.length -= count;
    if (first.start < first.end) return;
    this.first = first.next;
    if (this.first === undefined) this.#last = undefined;
  }
}
