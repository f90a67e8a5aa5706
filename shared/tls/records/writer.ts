import { concat } from "../../crypto/bytes.ts";
import { ContentType, TLS_1_2 } from "../registry.ts";
import { MAX_PLAINTEXT, plainRecord, RECORD_HEADER_LENGTH, RECORD_OVERHEAD } from "./format.ts";
import { MAX_RECORDS_PER_KEY, type TrafficKey } from "./traffic-key.ts";

/** A record with this much plaintext fits in one TCP segment on nearly every path. */
const SEGMENT_PLAINTEXT = 1200;

/** Makes records. It sends nothing: the caller must send what it gets in the order that it got it. */
export class RecordWriter {
  key: TrafficKey | undefined;
  maxPlaintext = MAX_PLAINTEXT;
  /**
   * The peer can read nothing of a record until all of it has come, which costs round trips while TCP's window is
   * small. So records start at one segment, and grow by one each time that one is filled.
   */
  #dynamicSize = SEGMENT_PLAINTEXT;

  /** Handshake messages or an alert, encrypted if there is a key. */
  control(type: number, contents: Uint8Array, clearVersion: number = TLS_1_2): Uint8Array {
    const records: Uint8Array[] = [];
    for (let at = 0; at < contents.length; at += this.maxPlaintext) {
      const fragment = contents.subarray(at, at + this.maxPlaintext);
      records.push(this.key ? this.key.record(type, fragment) : plainRecord(type, fragment, clearVersion));
    }
    return records.length === 1 ? records[0]! : concat(...records);
  }

  seal(buffer: Uint8Array, recordStart: number, length: number): number {
    const key = this.key!;
    if (length >>> 0 !== length || length > this.maxPlaintext) {
      throw new RangeError(`a record holds 0 to ${this.maxPlaintext} bytes, not ${length}`);
    }
    if (recordStart >>> 0 !== recordStart || recordStart + length + RECORD_OVERHEAD > buffer.length) {
      throw new RangeError("the record does not fit in the buffer");
    }
    if (key.sequence >= MAX_RECORDS_PER_KEY) throw new Error("the key is used up; call rekeyIfDue after each batch");
    return key.seal(buffer, recordStart, length, ContentType.applicationData);
  }

  /** Copies the bytes into as many records as they need, all in one buffer. */
  data(bytes: Uint8Array, dynamicSizing: boolean): Uint8Array {
    if (!dynamicSizing) this.#dynamicSize = MAX_PLAINTEXT;
    const mostRecords = Math.ceil(bytes.length / Math.min(this.#dynamicSize, this.maxPlaintext));
    const output = this.key!.kdf.provider.allocate(bytes.length + mostRecords * RECORD_OVERHEAD);
    let end = 0;
    for (let at = 0; at < bytes.length; ) {
      const length = Math.min(bytes.length - at, this.#dynamicSize, this.maxPlaintext);
      if (length === this.#dynamicSize) this.#dynamicSize = Math.min(length + SEGMENT_PLAINTEXT, MAX_PLAINTEXT);
      output.set(length === bytes.length ? bytes : bytes.subarray(at, at + length), end + RECORD_HEADER_LENGTH);
      end = this.seal(output, end, length);
      at += length;
    }
    return end === output.length ? output : output.subarray(0, end);
  }

  destroy(): void {
    this.key?.destroy();
    this.key = undefined;
  }
}
