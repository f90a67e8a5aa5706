import { EMPTY } from "../../crypto/bytes.ts";
import { AEAD_TAG_LENGTH, type Aead } from "../../crypto/provider.ts";
import type { Kdf } from "../key-schedule.ts";
import { ContentType, type Suite } from "../registry.ts";
import { RECORD_HEADER_LENGTH, RECORD_OVERHEAD } from "./format.ts";

/** AES-GCM is safe for 2^24.5 records under one key (RFC 8446 §5.5). */
export const MAX_RECORDS_PER_KEY: number = 2 ** 24;

/** Protects the records of one direction, until the next change of keys. */
export class TrafficKey {
  readonly kdf: Kdf;
  readonly #suite: Suite;
  readonly #secret: Uint8Array;
  readonly #aead: Aead;
  sequence = 0;

  /** Copies the secret. */
  constructor(kdf: Kdf, suite: Suite, secret: Uint8Array) {
    this.kdf = kdf;
    this.#suite = suite;
    this.#secret = new Uint8Array(secret);
    const key = kdf.expand(secret, "key", EMPTY, suite.keyLength);
    const iv = kdf.expand(secret, "iv", EMPTY, 12);
    this.#aead = kdf.provider.aead(suite.aead, key, iv);
    key.fill(0);
    iv.fill(0);
  }

  /** Makes a record around the plaintext that lies after its header, and returns its end. */
  seal(buffer: Uint8Array, recordStart: number, length: number, type: number): number {
    const start = recordStart + RECORD_HEADER_LENGTH;
    const sealedLength = length + 1 + AEAD_TAG_LENGTH;
    buffer[recordStart] = ContentType.applicationData;
    buffer[recordStart + 1] = 3;
    buffer[recordStart + 2] = 3;
    buffer[recordStart + 3] = sealedLength >> 8;
    buffer[recordStart + 4] = sealedLength;
    buffer[start + length] = type;
    this.#aead.seal(buffer, recordStart, start, start + length + 1, this.sequence);
    this.sequence++;
    return start + sealedLength;
  }

  /** A new record that holds a copy of `contents`. */
  record(type: number, contents: Uint8Array): Uint8Array {
    const record = this.kdf.provider.allocate(contents.length + RECORD_OVERHEAD);
    record.set(contents, RECORD_HEADER_LENGTH);
    this.seal(record, 0, contents.length, type);
    return record;
  }

  open(buffer: Uint8Array, recordStart: number, recordEnd: number): boolean {
    const start = recordStart + RECORD_HEADER_LENGTH;
    const end = recordEnd - AEAD_TAG_LENGTH;
    if (end < start || !this.#aead.open(buffer, recordStart, start, end, this.sequence)) return false;
    this.sequence++;
    return true;
  }

  /** The key that follows a KeyUpdate. This one is destroyed. */
  next(): TrafficKey {
    const secret = this.kdf.expand(this.#secret, "traffic upd", EMPTY);
    const next = new TrafficKey(this.kdf, this.#suite, secret);
    secret.fill(0);
    this.destroy();
    return next;
  }

  destroy(): void {
    this.#secret.fill(0);
    this.#aead.destroy();
  }
}
