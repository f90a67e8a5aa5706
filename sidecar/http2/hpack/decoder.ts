import { compressionError } from "../errors.ts";
import { Field, type Indexing } from "./field.ts";
import { decodeHuffman } from "./huffman.ts";
import { DynamicTable, STATIC_TABLE, TABLE_BYTES } from "./table.ts";

/** RFC 7541, for whole header blocks. */
export class HpackDecoder {
  /** The size of the last block's fields, as SETTINGS_MAX_HEADER_LIST_SIZE counts it. */
  listSize = 0;
  readonly #table = new DynamicTable();
  #at = 0;

  /**
   * Fields that do not fit in `maxListSize` are left out, but still decoded: the table must stay in step for the
   * connection's other streams.
   */
  decode(bytes: Buffer, start: number, end: number, maxListSize: number): Field[] {
    const fields: Field[] = [];
    let listSize = 0;
    let room = maxListSize;
    this.#at = start;
    while (this.#at < end) {
      const first = bytes[this.#at]!;
      let field: Field;
      if (first >= 0x80) {
        field = this.#lookUp(this.#integer(bytes, end, 0x7f));
      } else if (first >= 0x40) {
        field = this.#literal(bytes, end, 0x3f, "indexed");
        this.#table.add(field);
      } else if (first >= 0x20) {
        if (listSize > 0) throw compressionError("a table size update follows a field");
        this.#resize(this.#integer(bytes, end, 0x1f));
        continue;
      } else {
        field = this.#literal(bytes, end, 0x0f, first >= 0x10 ? "never" : "literal");
      }
      listSize += field.size;
      if (field.size > room) continue;
      room -= field.size;
      fields.push(field);
    }
    this.listSize = listSize;
    return fields;
  }

  #resize(capacity: number): void {
    if (capacity > TABLE_BYTES) throw compressionError(`a table of ${capacity} bytes is larger than was offered`);
    this.#table.resize(capacity);
  }

  #lookUp(index: number): Field {
    const field =
      index <= STATIC_TABLE.length ? STATIC_TABLE[index - 1] : this.#table.byAge(index - STATIC_TABLE.length - 1);
    if (field === undefined) throw compressionError(`the header table has no entry ${index}`);
    return field;
  }

  #literal(bytes: Buffer, end: number, prefixMask: number, indexing: Indexing): Field {
    const index = this.#integer(bytes, end, prefixMask);
    if (index === 0) return new Field(this.#string(bytes, end), this.#string(bytes, end), indexing);
    const named = this.#lookUp(index);
    return new Field(named.name, this.#string(bytes, end), indexing, named.role);
  }

  #integer(bytes: Buffer, end: number, prefixMask: number): number {
    let value = bytes[this.#at++]! & prefixMask;
    if (value < prefixMask) return value;
    for (let shift = 0; shift <= 21; shift += 7) {
      if (this.#at >= end) throw compressionError("a header block ends inside an integer");
      const byte = bytes[this.#at++]!;
      value += (byte & 0x7f) << shift;
      if (byte < 0x80) return value;
    }
    throw compressionError("an integer in a header block is too large");
  }

  #string(bytes: Buffer, end: number): string {
    if (this.#at >= end) throw compressionError("a header block ends inside a field");
    const huffman = bytes[this.#at]! >= 0x80;
    const length = this.#integer(bytes, end, 0x7f);
    const start = this.#at;
    this.#at += length;
    if (this.#at > end) throw compressionError("a header block ends inside a string");
    return huffman ? decodeHuffman(bytes, start, this.#at) : bytes.toString("latin1", start, this.#at);
  }
}
