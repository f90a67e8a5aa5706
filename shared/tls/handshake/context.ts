// A handshake is a generator that reads like the RFC: it yields when it needs a message that has not come, or the
// answer to a promise. The order of its statements is the state machine, and its state goes when it returns.
import { isPromise, type MaybePromise } from "../../crypto/provider.ts";
import { violation } from "../errors.ts";
import type { Kdf } from "../key-schedule.ts";
import type { MessageBuffer } from "../messages/buffer.ts";
import { encode } from "../messages/wire.ts";
import { plainRecord } from "../records/format.ts";
import type { RecordReader } from "../records/reader.ts";
import type { TrafficKey } from "../records/traffic-key.ts";
import type { RecordWriter } from "../records/writer.ts";
import { ContentType, MessageType, nameOf } from "../registry.ts";
import type { CommonOptions, ConnectionState } from "../types.ts";
import { Transcript } from "./transcript.ts";

export type Flow<T> = Generator<Promise<unknown> | undefined, T, unknown>;

/** Waits only if it must, so a handshake whose steps are all synchronous stays synchronous. */
export function* wait<T>(value: MaybePromise<T>): Flow<T> {
  return isPromise(value) ? ((yield Promise.resolve(value)) as T) : value;
}

/** All that is left of a handshake. */
export interface Established {
  state: ConnectionState;
  /** A server's may have been replaced by `getOptions`. */
  options: CommonOptions;
  kdf: Kdf;
  exporterSecret: Uint8Array;
  /** A client's. */
  tickets?: { receive(raw: Uint8Array): void; destroy(): void };
}

const CHANGE_CIPHER_SPEC = plainRecord(ContentType.changeCipherSpec, Uint8Array.of(1));

/** What both roles do with messages, keys and secrets. */
export class HandshakeContext {
  readonly transcript = new Transcript();
  /** Wiped when the handshake ends, however it ends. */
  readonly secrets: Uint8Array[] = [];
  readonly reader: RecordReader;
  readonly writer: RecordWriter;
  readonly #inbox: MessageBuffer;
  #unsealed: Uint8Array[] = [];
  #flight: Uint8Array[] = [];
  #output: Uint8Array[] = [];
  /** A ChangeCipherSpec may come only after the first ClientHello (RFC 8446 §5). */
  helloPassed = false;

  constructor(reader: RecordReader, writer: RecordWriter, inbox: MessageBuffer) {
    this.reader = reader;
    this.writer = writer;
    this.#inbox = inbox;
  }

  /** The next message, which must be of one of these types. It is added to the transcript. */
  *expect(...types: (keyof typeof MessageType)[]): Flow<Uint8Array> {
    let raw = this.#inbox.take();
    while (!raw) {
      yield;
      raw = this.#inbox.take();
    }
    const type = raw[0]!;
    if (!types.some((name) => MessageType[name] === type)) {
      const name = nameOf(MessageType, type) ?? `message type ${type}`;
      throw violation("unexpected_message", `the peer sent ${name} where ${types.join(" or ")} was due`);
    }
    this.helloPassed = true;
    this.transcript.add(raw);
    return raw;
  }

  /** The peer has had its turn, and must now wait for us or change its keys. */
  expectNothingMore(): void {
    this.#inbox.checkEmptyAtKeyChange();
  }

  send(raw: Uint8Array): void {
    this.helloPassed = true;
    this.transcript.add(raw);
    this.#unsealed.push(raw);
  }

  sendChangeCipherSpec(): void {
    this.#seal();
    this.#flight.push(CHANGE_CIPHER_SPEC);
  }

  /** Lets what has been sent so far go out, in one piece. */
  endFlight(clearVersion?: number): void {
    this.#seal(clearVersion);
    this.#output.push(...this.#flight);
    this.#flight = [];
  }

  takeOutput(): Uint8Array | undefined {
    if (this.#output.length === 0) return undefined;
    const output = encode(this.#output);
    this.#output = [];
    return output;
  }

  /** The records that must go before an alert, if the peer is to have the keys to read it. */
  abandon(): Uint8Array {
    return encode([this.#output, this.#flight]);
  }

  readWith(key: TrafficKey): void {
    this.reader.key?.destroy();
    this.reader.key = key;
    this.expectNothingMore();
  }

  writeWith(key: TrafficKey): void {
    this.#seal();
    this.writer.key?.destroy();
    this.writer.key = key;
  }

  wipe(): void {
    for (const secret of this.secrets) secret.fill(0);
  }

  #seal(clearVersion?: number): void {
    if (this.#unsealed.length === 0) return;
    const messages = this.#unsealed.length === 1 ? this.#unsealed[0]! : encode(this.#unsealed);
    this.#flight.push(this.writer.control(ContentType.handshake, messages, clearVersion));
    this.#unsealed = [];
  }
}

export function timeOf(options: CommonOptions): number {
  return options.now ? options.now() : Date.now();
}

export function randomOf(options: CommonOptions, length: number): Uint8Array {
  return options.random ? options.random(length) : options.provider.random(length);
}
