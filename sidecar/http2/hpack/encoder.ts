import type { Field } from "./field.ts";
import { DynamicTable, STATIC_TABLE, TABLE_BYTES } from "./table.ts";

/** What the tables hold under one name. */
interface NameEntry {
  /** 0 when the static table lacks the name. */
  staticIndex: number;
  /** The number of the newest dynamic entry, or -1. */
  newest: number;
  /** A dynamic entry's number, or a static index negated. */
  values: Map<string, number>;
}

const STATIC_NAMES = new Map<string, NameEntry>();
for (const [offset, { name, value }] of STATIC_TABLE.entries()) {
  const entry = STATIC_NAMES.get(name) ?? { staticIndex: offset + 1, newest: -1, values: new Map() };
  entry.values.set(value, -(offset + 1));
  STATIC_NAMES.set(name, entry);
}

/** Below this length a loop is faster than the call into Node. */
const SHORT_STRING = 48;

/** The most bytes that `encode` writes for these fields. */
export function encodedBound(fields: readonly Field[]): number {
  let bytes = 8;
  for (let i = 0; i < fields.length; i++) bytes += fields[i]!.size;
  return bytes;
}

export class HpackEncoder {
  readonly #table = new DynamicTable((field) => this.#forget(field));
  readonly #names = new Map<string, NameEntry>();
  /** The least capacity since the last block, or -1 when it has not changed. RFC 7541 §4.2 has both announced. */
  #leastCapacity = -1;

  /** Follows the peer's SETTINGS_HEADER_TABLE_SIZE. */
  limitTable(bytes: number): void {
    const capacity = Math.min(bytes, TABLE_BYTES);
    if (capacity === this.#table.capacity) return;
    this.#table.resize(capacity);
    if (this.#leastCapacity < 0 || capacity < this.#leastCapacity) this.#leastCapacity = capacity;
  }

  /** Writes a header block at `start`, and gives its end. */
  encode(fields: readonly Field[], out: Buffer, start: number): number {
    let at = start;
    if (this.#leastCapacity >= 0) {
      if (this.#leastCapacity < this.#table.capacity) at = writeInteger(out, at, 0x20, 0x1f, this.#leastCapacity);
      at = writeInteger(out, at, 0x20, 0x1f, this.#table.capacity);
      this.#leastCapacity = -1;
    }
    for (let i = 0; i < fields.length; i++) at = this.#encodeField(fields[i]!, out, at);
    return at;
  }

  #encodeField(field: Field, out: Buffer, start: number): number {
    const entry = this.#names.get(field.name) ?? STATIC_NAMES.get(field.name);
    const known = field.indexing === "never" ? undefined : entry?.values.get(field.value);
    if (known !== undefined) return writeInteger(out, start, 0x80, 0x7f, known < 0 ? -known : this.#indexOf(known));

    const nameIndex = entry === undefined ? 0 : entry.staticIndex || this.#indexOf(entry.newest);
    const keep = field.indexing === "indexed" && field.size <= this.#table.capacity;
    let at = keep
      ? writeInteger(out, start, 0x40, 0x3f, nameIndex)
      : writeInteger(out, start, field.indexing === "never" ? 0x10 : 0, 0x0f, nameIndex);
    if (nameIndex === 0) at = writeString(out, at, field.name);
    if (keep) this.#remember(field);
    return writeString(out, at, field.value);
  }

  #indexOf(number: number): number {
    return STATIC_TABLE.length + this.#table.inserted - number;
  }

  #remember(field: Field): void {
    this.#table.add(field);
    let entry = this.#names.get(field.name);
    if (entry === undefined) {
      const fixed = STATIC_NAMES.get(field.name);
      entry = { staticIndex: fixed?.staticIndex ?? 0, newest: -1, values: new Map(fixed?.values) };
      this.#names.set(field.name, entry);
    }
    entry.newest = this.#table.inserted - 1;
    entry.values.set(field.value, entry.newest);
  }

  #forget(field: Field): void {
    const { values } = this.#names.get(field.name)!;
    values.delete(field.value);
    if (values.size === 0) this.#names.delete(field.name);
  }
}

function writeInteger(out: Buffer, start: number, pattern: number, prefixMask: number, value: number): number {
  let at = start;
  out[at++] = pattern | Math.min(value, prefixMask);
  if (value < prefixMask) return at;
  let rest = value - prefixMask;
  for (; rest >= 0x80; rest >>= 7) out[at++] = (rest & 0x7f) | 0x80;
  out[at++] = rest;
  return at;
}

function writeString(out: Buffer, start: number, text: string): number {
  const at = writeInteger(out, start, 0, 0x7f, text.length);
  if (text.length > SHORT_STRING) out.write(text, at, "latin1");
  else for (let i = 0; i < text.length; i++) out[at + i] = text.charCodeAt(i);
  return at + text.length;
}
