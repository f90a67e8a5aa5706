// Bytes gathered for one socket during a turn, laid out so that they can be sealed where they lie.
import type { TlsConnection } from "../../shared/tls/types.ts";
import { SLAB_BYTES } from "./socket.ts";

const RECORD_HEADER = 5;
const RECORD_PLAINTEXT = 16384;
/** The inner content type and the tag. */
const RECORD_TRAILER = 17;
const RECORD = RECORD_HEADER + RECORD_PLAINTEXT + RECORD_TRAILER;

/** A whole read fits, with the rest of a record that the read before it began. */
const RECORDS = SLAB_BYTES / RECORD_PLAINTEXT + 2;
const MAX_SPARE = 16;

export class Outbox {
  static readonly #spare: Outbox[] = [];

  static take(forTls: boolean): Outbox {
    const outbox = Outbox.#spare.pop() ?? new Outbox();
    outbox.#forTls = forTls;
    outbox.#at = forTls ? RECORD_HEADER : 0;
    outbox.#limit = forTls ? RECORD_HEADER + RECORD_PLAINTEXT : outbox.bytes.length;
    return outbox;
  }

  readonly bytes = Buffer.allocUnsafeSlow(RECORDS * RECORD);
  #forTls = false;
  #at = 0;
  /** The end of the present record's plaintext, or of the buffer. */
  #limit = 0;

  /** Copies as much as fits, and returns where in `source` it stopped. */
  append(source: Buffer, start: number, end: number): number {
    let from = start;
    while (from < end && this.#makeRoom()) {
      const length = Math.min(end - from, this.#limit - this.#at);
      source.copy(this.bytes, this.#at, from, from + length);
      this.#at += length;
      from += length;
    }
    return from;
  }

  /** Writes one byte a character, all or nothing. */
  appendText(text: string): boolean {
    if (text.length > this.#limit - this.#at) return false;
    this.#at += this.bytes.write(text, this.#at, text.length, "latin1");
    return true;
  }

  /** Makes the bytes ready for the wire, and returns their length. */
  finish(tls: TlsConnection | undefined): number {
    if (!tls) return this.#at;
    let end = 0;
    while (end + RECORD_HEADER < this.#at) {
      end = tls.seal(this.bytes, end, Math.min(RECORD_PLAINTEXT, this.#at - end - RECORD_HEADER));
    }
    return end;
  }

  release(): void {
    if (Outbox.#spare.length < MAX_SPARE) Outbox.#spare.push(this);
  }

  #makeRoom(): boolean {
    if (this.#at < this.#limit) return true;
    if (!this.#forTls || this.#limit + RECORD > this.bytes.length) return false;
    this.#at += RECORD_TRAILER + RECORD_HEADER;
    this.#limit += RECORD;
    return true;
  }
}
