import { AEAD_TAG_LENGTH, type CryptoProvider } from "../../crypto/provider.ts";
import { toLatin1 } from "../../pki/latin1.ts";
import { TlsError, violation } from "../errors.ts";
import { ContentType } from "../registry.ts";
import { MAX_CIPHERTEXT, MAX_PLAINTEXT, RECORD_HEADER_LENGTH } from "./format.ts";
import type { TrafficKey } from "./traffic-key.ts";

export interface RecordSink {
  /** The contents of one record, decrypted if there is a key. */
  onRecord(type: number, buffer: Uint8Array, start: number, end: number): void;
}

/** Storage for split records, shared by all connections, so that an idle one holds none. */
const pools = new WeakMap<CryptoProvider, Uint8Array[]>();
const MAX_POOLED = 64;

/** We never invite early data, but a client may hold a ticket from another server at our address that did. */
export const MAX_SKIPPED_EARLY_DATA = 64 * 1024;

/** Cuts a byte stream into records and decrypts them where they lie. */
export class RecordReader {
  readonly #provider: CryptoProvider;
  readonly #pool: Uint8Array[];
  #partial: Uint8Array | undefined;
  #partialLength = 0;
  #sawTls = false;
  key: TrafficKey | undefined;
  /** Until the handshake is over, some records may come in the clear although there is a key. */
  handshaking = true;
  /** How many more bytes of records that we cannot read may be passed over (RFC 8446 §4.2.10). */
  earlyDataAllowance = 0;

  constructor(provider: CryptoProvider) {
    this.#provider = provider;
    this.#pool = pools.get(provider) ?? [];
    pools.set(provider, this.#pool);
  }

  /** Gives at most one record to the sink, and returns how far it got. */
  read(buffer: Uint8Array, start: number, end: number, sink: RecordSink): number {
    if (!this.#sawTls) this.#checkFirstBytes(buffer, start, end);
    if (!this.#partial && end - start >= RECORD_HEADER_LENGTH) {
      const recordEnd = start + this.#recordLength(buffer, start);
      if (recordEnd <= end) {
        this.#open(buffer, start, recordEnd, sink);
        return recordEnd;
      }
    }
    return this.#gather(buffer, start, end, sink);
  }

  destroy(): void {
    this.key?.destroy();
    this.key = undefined;
    if (this.#partial) this.#release(this.#partial);
    this.#partial = undefined;
  }

  #gather(buffer: Uint8Array, start: number, end: number, sink: RecordSink): number {
    this.#partial ??= this.#pool.pop() ?? this.#provider.allocate(RECORD_HEADER_LENGTH + MAX_CIPHERTEXT);
    const partial = this.#partial;
    let at = start;
    while (this.#partialLength < RECORD_HEADER_LENGTH) {
      if (at === end) return at;
      partial[this.#partialLength++] = buffer[at++]!;
    }
    const length = this.#recordLength(partial, 0);
    const taken = Math.min(length - this.#partialLength, end - at);
    partial.set(buffer.subarray(at, at + taken), this.#partialLength);
    this.#partialLength += taken;
    if (this.#partialLength === length) {
      // Detached first: the sink may destroy us while it is still reading.
      this.#partial = undefined;
      this.#partialLength = 0;
      this.#open(partial, 0, length, sink);
      this.#release(partial);
    }
    return at + taken;
  }

  #release(storage: Uint8Array): void {
    if (this.#pool.length < MAX_POOLED) this.#pool.push(storage);
  }

  /** Another protocol is named at its first byte, since its speaker may be waiting for an answer. */
  #checkFirstBytes(buffer: Uint8Array, start: number, end: number): void {
    const type = this.#partial ? this.#partial[0]! : buffer[start]!;
    const majorAt = start + 1 - this.#partialLength;
    const knownType = type >= ContentType.changeCipherSpec && type <= ContentType.applicationData;
    if (knownType && majorAt >= end) return;
    this.#sawTls = knownType && buffer[majorAt] === 3;
    if (this.#sawTls) return;
    const text = toLatin1(buffer.subarray(start, Math.min(end, start + 16)));
    const isHttp = /^(GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS|CONNECT|PRI) |^HTTP\//.test(text);
    throw new TlsError("not_tls", isHttp ? "the peer sent plain HTTP, not TLS" : "the peer's first bytes are not TLS");
  }

  #recordLength(buffer: Uint8Array, start: number): number {
    const type = buffer[start]!;
    const length = (buffer[start + 3]! << 8) | buffer[start + 4]!;
    if (type < ContentType.changeCipherSpec || type > ContentType.applicationData) {
      throw violation("unexpected_message", `a record has the unknown type ${type}`);
    }
    if (length > (type === ContentType.applicationData ? MAX_CIPHERTEXT : MAX_PLAINTEXT)) throw overflow(length);
    return RECORD_HEADER_LENGTH + length;
  }

  #open(buffer: Uint8Array, recordStart: number, recordEnd: number, sink: RecordSink): void {
    const start = recordStart + RECORD_HEADER_LENGTH;
    const outerType = buffer[recordStart]!;
    if (outerType !== ContentType.applicationData) {
      this.#checkMayBeClear(outerType);
      sink.onRecord(outerType, buffer, start, recordEnd);
      return;
    }
    if (!this.key?.open(buffer, recordStart, recordEnd)) {
      this.#skipEarlyData(recordEnd - recordStart);
      return;
    }
    this.earlyDataAllowance = 0;

    let end = recordEnd - AEAD_TAG_LENGTH - 1;
    if (end - start > MAX_PLAINTEXT) throw overflow(end - start);
    while (end >= start && buffer[end] === 0) end--;
    if (end < start) throw violation("unexpected_message", "a record holds only padding");
    const type = buffer[end]!;
    if (type === ContentType.changeCipherSpec) throw violation("unexpected_message", "ChangeCipherSpec came encrypted");
    sink.onRecord(type, buffer, start, end);
  }

  #checkMayBeClear(type: number): void {
    if (!this.key) return;
    // A client that gives up on our hello or our certificate may not have its keys in place yet.
    const earlyAlert = type === ContentType.alert && this.key.sequence === 0;
    if (this.handshaking && (earlyAlert || type === ContentType.changeCipherSpec)) return;
    throw violation("unexpected_message", `a record of type ${type} came unencrypted`);
  }

  #skipEarlyData(length: number): void {
    const skipping = this.earlyDataAllowance > 0;
    this.earlyDataAllowance -= length;
    if (skipping && this.earlyDataAllowance >= 0) return;
    if (skipping) throw violation("unexpected_message", `more than ${MAX_SKIPPED_EARLY_DATA} bytes of early data came`);
    if (!this.key) throw violation("unexpected_message", "application data came before the handshake");
    throw new TlsError("bad_record", "a record failed authentication: it was damaged or altered on the way");
  }
}

function overflow(length: number): TlsError {
  return violation("record_overflow", `a record of ${length} bytes is too long`);
}
