// A reader for DER (ITU-T X.690). It takes the one valid encoding of each value and no other, so that two parsers
// cannot read different certificates from the same signed bytes.
import { toLatin1 } from "./latin1.ts";

export const Tag = {
  boolean: 0x01,
  integer: 0x02,
  bitString: 0x03,
  octetString: 0x04,
  null: 0x05,
  oid: 0x06,
  utf8String: 0x0c,
  printableString: 0x13,
  teletexString: 0x14,
  ia5String: 0x16,
  utcTime: 0x17,
  generalizedTime: 0x18,
  bmpString: 0x1e,
  sequence: 0x30,
  set: 0x31,
} as const;

/** The tag of `[n]` around other elements, and of `[n]` on a plain value. */
export const constructed = (n: number): number => 0xa0 | n;
export const primitive = (n: number): number => 0x80 | n;

export class DerError extends Error {}

export interface DerElement {
  tag: number;
  content: Uint8Array;
  /** The tag, the length and the content. */
  encoded: Uint8Array;
}

const MAX_LENGTH_BYTES = 3;
const MAX_OID_BYTES = 64;

export class DerReader {
  readonly #bytes: Uint8Array;
  #at = 0;

  constructor(bytes: Uint8Array) {
    this.#bytes = bytes;
  }

  /** A reader of what is inside `bytes`, which must be exactly one element. */
  static inside(bytes: Uint8Array, tag: number = Tag.sequence): DerReader {
    const outer = new DerReader(bytes);
    const inner = outer.enter(tag);
    outer.finish();
    return inner;
  }

  get done(): boolean {
    return this.#at === this.#bytes.length;
  }

  nextIs(tag: number): boolean {
    return this.#bytes[this.#at] === tag;
  }

  finish(): void {
    if (!this.done) throw new DerError("there are bytes after the last field");
  }

  element(expected?: number): DerElement {
    const start = this.#at;
    const tag = this.#byte();
    if ((tag & 0x1f) === 0x1f) throw new DerError("a tag is longer than one byte");
    if (expected !== undefined && tag !== expected) {
      throw new DerError(`expected tag 0x${expected.toString(16)}, found 0x${tag.toString(16)}`);
    }
    const length = this.#length();
    const end = this.#at + length;
    if (end > this.#bytes.length) throw new DerError("it is cut short");
    const content = this.#bytes.subarray(this.#at, end);
    this.#at = end;
    return { tag, content, encoded: this.#bytes.subarray(start, end) };
  }

  read(tag: number): Uint8Array {
    return this.element(tag).content;
  }

  enter(tag: number = Tag.sequence): DerReader {
    return new DerReader(this.read(tag));
  }

  boolean(): boolean {
    const content = this.read(Tag.boolean);
    if (content.length !== 1 || (content[0] !== 0 && content[0] !== 0xff)) throw new DerError("a boolean is invalid");
    return content[0] === 0xff;
  }

  /** Big-endian two's complement. */
  integer(): Uint8Array {
    const content = this.read(Tag.integer);
    const [first, second] = content;
    if (first === undefined) throw new DerError("an integer is empty");
    if (second !== undefined && ((first === 0 && second < 0x80) || (first === 0xff && second >= 0x80))) {
      throw new DerError("an integer is padded");
    }
    return content;
  }

  /** Big-endian, without the sign byte. */
  unsigned(): Uint8Array {
    const content = this.integer();
    if (content[0]! >= 0x80) throw new DerError("an integer is negative");
    return content[0] === 0 && content.length > 1 ? content.subarray(1) : content;
  }

  smallInteger(): number {
    const content = this.unsigned();
    if (content.length > 4) throw new DerError("an integer is too large");
    return content.reduce((value, byte) => value * 256 + byte, 0);
  }

  /** A bit string of whole bytes, as keys and signatures are. */
  byteAlignedBits(): Uint8Array {
    const content = this.read(Tag.bitString);
    if (content[0] !== 0) throw new DerError("a bit string does not end on a byte");
    return content.subarray(1);
  }

  /** In dotted form. */
  oid(): string {
    const content = this.read(Tag.oid);
    if (content.length === 0 || content.length > MAX_OID_BYTES || content.at(-1)! >= 0x80) {
      throw new DerError("an object identifier is invalid");
    }
    let text = "";
    let arc = 0n;
    for (const byte of content) {
      if (arc === 0n && byte === 0x80) throw new DerError("an object identifier is padded");
      arc = (arc << 7n) | BigInt(byte & 0x7f);
      if (byte >= 0x80) continue;
      if (text) text += `.${arc}`;
      else text = arc < 80n ? `${arc / 40n}.${arc % 40n}` : `2.${arc - 80n}`;
      arc = 0n;
    }
    return text;
  }

  /** RFC 5280 §4.1.2.5: UTC, with seconds and without fractions. */
  time(): number {
    const short = this.nextIs(Tag.utcTime);
    const content = this.read(short ? Tag.utcTime : Tag.generalizedTime);
    if (content.length !== (short ? 13 : 15)) throw new DerError("a time is invalid");
    const text = toLatin1(content);
    const century = short ? (text < "50" ? "20" : "19") : "";
    const iso = (century + text).replace(/^(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)Z$/, "$1-$2-$3T$4:$5:$6.000Z");
    const time = Date.parse(iso);
    // Date.parse turns 30 February into March.
    if (Number.isNaN(time) || new Date(time).toISOString() !== iso) throw new DerError("a time is invalid");
    return time;
  }

  #byte(): number {
    const byte = this.#bytes[this.#at++];
    if (byte === undefined) throw new DerError("it is cut short");
    return byte;
  }

  #length(): number {
    const first = this.#byte();
    if (first < 0x80) return first;
    const count = first & 0x7f;
    if (count === 0 || count > MAX_LENGTH_BYTES) throw new DerError("a length is indefinite or too large");
    let length = 0;
    for (let i = 0; i < count; i++) length = length * 256 + this.#byte();
    if (length < 0x80 || length < 256 ** (count - 1)) throw new DerError("a length is padded");
    return length;
  }
}
