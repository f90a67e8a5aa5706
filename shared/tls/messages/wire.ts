// The presentation language of RFC 8446 §3.
import { violation } from "../errors.ts";

/** Bytes not yet joined: a number is one byte. Nesting these costs no copy until `encode`. */
export type Wire = number | Uint8Array | readonly Wire[];

export const u16 = (value: number): Wire => [value >>> 8, value];
export const u32 = (value: number): Wire => [value >>> 24, value >>> 16, value >>> 8, value];

export function sizeOf(wire: Wire): number {
  if (typeof wire === "number") return 1;
  if (ArrayBuffer.isView(wire)) return wire.length;
  let size = 0;
  for (const part of wire) size += sizeOf(part);
  return size;
}

/** The contents behind their length. */
export function vector(lengthBytes: 1 | 2 | 3, ...contents: Wire[]): Wire {
  const size = sizeOf(contents);
  const most = 2 ** (8 * lengthBytes) - 1;
  if (size > most) throw new RangeError(`${size} bytes do not fit in a TLS field that holds ${most}`);
  return [[size >>> 16, size >>> 8, size].slice(3 - lengthBytes), contents];
}

export function codeList(lengthBytes: 1 | 2, codes: readonly number[]): Wire {
  return vector(lengthBytes, codes.map(u16));
}

export function encode(wire: Wire): Uint8Array {
  const bytes = new Uint8Array(sizeOf(wire));
  writeInto(bytes, 0, wire);
  return bytes;
}

function writeInto(bytes: Uint8Array, start: number, wire: Wire): number {
  if (typeof wire === "number") {
    bytes[start] = wire;
    return start + 1;
  }
  if (ArrayBuffer.isView(wire)) {
    bytes.set(wire, start);
    return start + wire.length;
  }
  let at = start;
  for (const part of wire) at = writeInto(bytes, at, part);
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
