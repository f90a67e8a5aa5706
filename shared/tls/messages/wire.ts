// The presentation language of RFC 8446 §3.
import { violation } from "../errors.ts";

/** Bytes not yet joined: a number is one byte. Nesting these costs no copy until `encode`. */
export type Wire = number | Uint8Array | Vector | readonly Wire[];

class Vector {
  readonly lengthBytes: number;
  readonly contents: readonly Wire[];
  readonly size: number;

  constructor(lengthBytes: number, contents: readonly Wire[]) {
    this.lengthBytes = lengthBytes;
    this.contents = contents;
    this.size = sizeOf(contents);
    if (this.size >= 1 << (8 * lengthBytes)) {
      throw new RangeError(`${this.size} bytes do not fit in a TLS field with a length of ${lengthBytes} bytes`);
    }
  }
}

export const u16 = (value: number): Wire => [value >>> 8, value];
export const u32 = (value: number): Wire => [value >>> 24, value >>> 16, value >>> 8, value];

export function sizeOf(wire: Wire): number {
  if (typeof wire === "number") return 1;
  if (!Array.isArray(wire)) return wire instanceof Vector ? wire.lengthBytes + wire.size : wire.length;
  let size = 0;
  for (let i = 0; i < wire.length; i++) size += sizeOf(wire[i]);
  return size;
}

/** The contents behind their length. */
export function vector(lengthBytes: 1 | 2 | 3, ...contents: Wire[]): Wire {
  return new Vector(lengthBytes, contents);
}

export function codeList(lengthBytes: 1 | 2, codes: readonly number[]): Wire {
  const bytes: number[] = [];
  for (const code of codes) bytes.push(code >>> 8, code);
  return new Vector(lengthBytes, bytes);
}

// An array of over 64 bytes gets memory outside V8's heap, which is slow to make and to collect. So messages, which
// are short-lived, are cut from a shared chunk.
const CHUNK_SIZE = 64 * 1024;
let chunk = new ArrayBuffer(0);
let chunkUsed = 0;

function allocate(size: number): Uint8Array {
  if (size <= 64 || size > CHUNK_SIZE / 8) return new Uint8Array(size);
  if (chunkUsed + size > chunk.byteLength) {
    chunk = new ArrayBuffer(CHUNK_SIZE);
    chunkUsed = 0;
  }
  chunkUsed += size;
  return new Uint8Array(chunk, chunkUsed - size, size);
}

export function encode(wire: Wire): Uint8Array {
  const bytes = allocate(sizeOf(wire));
  writeInto(bytes, 0, wire);
  return bytes;
}

function writeInto(bytes: Uint8Array, start: number, wire: Wire): number {
  let at = start;
  if (typeof wire === "number") bytes[at++] = wire;
  else if (Array.isArray(wire)) for (let i = 0; i < wire.length; i++) at = writeInto(bytes, at, wire[i]);
  else if (wire instanceof Vector) {
    for (let shift = 8 * (wire.lengthBytes - 1); shift >= 0; shift -= 8) bytes[at++] = wire.size >>> shift;
    at = writeInto(bytes, at, wire.contents);
  } else {
    bytes.set(wire as Uint8Array, at);
    at += wire.length;
  }
  return at;
}

export const MESSAGE_HEADER_LENGTH = 4;

export function message(type: number, ...body: Wire[]): Uint8Array {
  return encode([type, vector(3, body)]);
}

/** Anything too short, too long or left over is a decode_error that names `what`. */
export class Reader {
  readonly #bytes: Uint8Array;
  readonly #what: string;
  #at = 0;

  constructor(bytes: Uint8Array, what: string) {
    this.#bytes = bytes;
    this.#what = what;
  }

  /** Reads all of `bytes` with `read`. */
  static whole<T>(bytes: Uint8Array, what: string, read: (reader: Reader) => T): T {
    const reader = new Reader(bytes, what);
    const value = read(reader);
    reader.finish();
    return value;
  }

  get done(): boolean {
    return this.#at === this.#bytes.length;
  }

  uint(length: 1 | 2 | 3 | 4): number {
    let value = 0;
    for (let at = this.#advance(length); at < this.#at; at++) value = value * 256 + this.#bytes[at]!;
    return value;
  }

  bytes(length: number): Uint8Array {
    return this.#bytes.subarray(this.#advance(length), this.#at);
  }

  vector(lengthBytes: 1 | 2 | 3, least = 0, most = Infinity): Uint8Array {
    const length = this.uint(lengthBytes);
    if (length < least || length > most) this.#fail(`a field has the impossible length ${length}`);
    return this.bytes(length);
  }

  /** A vector of items, of at least `least` bytes. */
  list<T>(lengthBytes: 1 | 2 | 3, least: number, item: (reader: Reader) => T): T[] {
    const reader = new Reader(this.vector(lengthBytes, least), this.#what);
    const items: T[] = [];
    while (!reader.done) items.push(item(reader));
    return items;
  }

  codes(lengthBytes: 1 | 2): number[] {
    return this.list(lengthBytes, 2, (reader) => reader.uint(2));
  }

  finish(): void {
    if (!this.done) this.#fail("it has bytes left over");
  }

  #advance(length: number): number {
    const start = this.#at;
    if (start + length > this.#bytes.length) this.#fail("it ends too soon");
    this.#at += length;
    return start;
  }

  #fail(why: string): never {
    throw violation("decode_error", `the peer's ${this.#what} is malformed: ${why}`);
  }
}

/** Reads the whole body of a handshake message. */
export function readBody<T>(raw: Uint8Array, what: string, read: (reader: Reader) => T): T {
  return Reader.whole(raw.subarray(MESSAGE_HEADER_LENGTH), what, read);
}
