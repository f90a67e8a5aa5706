// Lines are rendered straight to bytes. Joined strings would have to be scanned for escapes, flattened and encoded,
// and would live long enough, waiting for their batch, to reach the old generation.
import { isUtf8 } from "node:buffer";

/** Fixed text, held as 32-bit words so that it is copied four bytes at a time. */
export interface Literal {
  words: Int32Array;
  length: number;
}

export function literal(text: string): Literal {
  const length = Buffer.byteLength(text);
  const padded = Buffer.alloc(Math.ceil(length / 4) * 4);
  padded.write(text);
  return { words: Int32Array.from({ length: padded.length / 4 }, (_, i) => padded.readInt32LE(i * 4)), length };
}

const INITIAL_BYTES = 4096;
const KEPT_BYTES = 256 * 1024;

// Controls, line separators and the marks that reorder or hide text, besides JSON's own two.
const UNSAFE = /["\\\p{Cc}\p{Cs}\u2028\u2029\u200e\u200f\u202a-\u202e\u2066-\u2069]/gu;
const SHORT_ESCAPES: Record<string, string> = { '"': '\\"', "\\": "\\\\", "\n": "\\n", "\r": "\\r", "\t": "\\t" };

function escaped(text: string): string {
  // Header values arrive one byte to a character. Those that are UTF-8 are shown as their sender meant them.
  const bytes = /[\u0100-\uffff]/.test(text) ? undefined : Buffer.from(text, "latin1");
  return (bytes && isUtf8(bytes) ? bytes.toString() : text).replace(
    UNSAFE,
    (char) => SHORT_ESCAPES[char] ?? `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}

export class LineBuffer {
  length = 0;
  readonly #keptBytes: number;
  #bytes = Buffer.allocUnsafeSlow(INITIAL_BYTES);
  #view = new DataView(this.#bytes.buffer);

  /** A buffer that has grown past `keptBytes` is let go when it is cleared. */
  constructor(keptBytes = KEPT_BYTES) {
    this.#keptBytes = keptBytes;
  }

  literal({ words, length }: Literal): void {
    let at = this.length;
    if (at + length + 4 > this.#bytes.length) this.#grow(length + 4);
    const view = this.#view;
    for (let i = 0; i < words.length; i++, at += 4) view.setInt32(at, words[i]!, true);
    this.length += length;
  }

  byte(value: number): void {
    if (this.length === this.#bytes.length) this.#grow(1);
    this.#bytes[this.length++] = value;
  }

  /** Writes untrusted text with JSON's escapes. Text formats use them too, so a quoted field stays one field. */
  text(value: string): void {
    const count = value.length;
    const start = this.length;
    if (start + count > this.#bytes.length) this.#grow(count);
    const bytes = this.#bytes;
    for (let i = 0; i < count; i++) {
      const code = value.charCodeAt(i);
      if (code < 0x20 || code > 0x7e || code === 0x22 || code === 0x5c) {
        this.#utf8(escaped(value));
        return;
      }
      bytes[start + i] = code;
    }
    this.length = start + count;
  }

  /** A whole number, zero or more. */
  integer(value: number): void {
    if (value > 0x7fffffff) {
      this.#utf8(String(value));
      return;
    }
    let rest = value | 0;
    let count = 1;
    for (let bound = 10; bound <= rest; bound *= 10) count++;
    if (this.length + count > this.#bytes.length) this.#grow(count);
    this.length += count;
    for (let at = this.length - 1; count > 0; count--, at--) {
      const next = (rest / 10) | 0;
      this.#bytes[at] = 0x30 + rest - next * 10;
      rest = next;
    }
  }

  append(other: LineBuffer): void {
    if (this.length + other.length > this.#bytes.length) this.#grow(other.length);
    this.length += other.#bytes.copy(this.#bytes, this.length, 0, other.length);
  }

  /** What was written, valid until the next write. */
  contents(): Buffer {
    return this.#bytes.subarray(0, this.length);
  }

  toString(start = 0, end: number = this.length): string {
    return this.#bytes.toString("utf8", start, end);
  }

  clear(): void {
    this.length = 0;
    if (this.#bytes.length > this.#keptBytes) this.#resize(INITIAL_BYTES);
  }

  #utf8(text: string): void {
    const count = Buffer.byteLength(text);
    if (this.length + count > this.#bytes.length) this.#grow(count);
    this.length += this.#bytes.write(text, this.length);
  }

  #grow(more: number): void {
    this.#resize(Math.max(this.#bytes.length * 2, this.length + more));
  }

  #resize(size: number): void {
    const bytes = Buffer.allocUnsafeSlow(size);
    this.#bytes.copy(bytes, 0, 0, this.length);
    this.#bytes = bytes;
    this.#view = new DataView(bytes.buffer);
  }
}
