// Enough of a DER writer for a CSR and for rewrapping a key, where an ASN.1 library would be too heavy.
import { Tag } from "./der.ts";

export function encode(tag: number, ...parts: Uint8Array[]): Uint8Array {
  const length = parts.reduce((sum, part) => sum + part.length, 0);
  const digits = base(256, length);
  const head = length < 0x80 ? [tag, length] : [tag, 0x80 | digits.length, ...digits];
  const bytes = new Uint8Array(head.length + length);
  bytes.set(head);
  let at = head.length;
  for (const part of parts) {
    bytes.set(part, at);
    at += part.length;
  }
  return bytes;
}

export const sequence = (...parts: Uint8Array[]): Uint8Array => encode(Tag.sequence, ...parts);
export const bitString = (bytes: Uint8Array): Uint8Array => encode(Tag.bitString, Uint8Array.of(0), bytes);
export const text = (tag: number, value: string): Uint8Array => encode(tag, new TextEncoder().encode(value));

/** From a number, or from big-endian bytes without a sign. */
export function integer(value: number | Uint8Array): Uint8Array {
  let digits = typeof value === "number" ? Uint8Array.from(base(256, value)) : value;
  while (digits.length > 1 && digits[0] === 0) digits = digits.subarray(1);
  return encode(Tag.integer, new Uint8Array(digits[0]! >= 0x80 ? 1 : 0), digits);
}

export function oid(dotted: string): Uint8Array {
  const [first, second, ...rest] = dotted.split(".").map(BigInt);
  const bytes = [first! * 40n + second!, ...rest].flatMap((arc) =>
    base(128, arc).map((digit, i, all) => (i < all.length - 1 ? digit | 0x80 : digit)),
  );
  return encode(Tag.oid, Uint8Array.from(bytes));
}

function base(radix: number, value: number | bigint): number[] {
  const digits: number[] = [];
  let rest = BigInt(value);
  do {
    digits.unshift(Number(rest % BigInt(radix)));
    rest /= BigInt(radix);
  } while (rest > 0n);
  return digits;
}
