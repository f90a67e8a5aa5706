import { concat } from "../crypto/bytes.ts";
import { asTlsError, receivedAlert, TlsError, violation } from "./errors.ts";
import { type Established, type Flow, HandshakeContext } from "./handshake/context.ts";
import { MessageBuffer } from "./messages/buffer.ts";
import { message, readBody } from "./messages/wire.ts";
import { REKEY_AFTER_RECORDS } from "./options.ts";
import { RecordReader, type RecordSink } from "./records/reader.ts";
import { RecordWriter } from "./records/writer.ts";
import { Alert, type AlertName, ContentType, MessageType, nameOf } from "./registry.ts";
import type { CommonOptions, TlsCallbacks } from "./types.ts";

/** Records and messages in a row that bring no data, beyond which the peer is only keeping us busy. */
const MAX_IDLE_RECORDS = 32;
/** KeyUpdates that we answer at once while we send nothing else. A peer that never reads could queue them for ever. */
const MAX_PROMPT_KEY_UPDATES = 32;
const WARNING = 1;
const FATAL = 2;

/** The protocol above the record layer, for one peer: what each record means, and what we say back. */
export class Protocol implements RecordSink {
  readonly reader: RecordReader;
  readonly writer = new RecordWriter();
  readonly callbacks: TlsCallbacks;
  options: CommonOptions;
  established: Established | undefined;
  /** Set while the handshake waits for a hook or a signer. No record may be read until it is over. */
  waitingFor: Promise<unknown> | undefined;
  reading = true;
  writable = false;
  destroyed = false;
  /** Set by the user's `destroy`, after which not even an error is reported. */
  silenced = false;
  #handshake: { context: HandshakeContext; flow: Flow<Established> } | undefined;
  #inbox: MessageBuffer | undefined;
  #idleRecords = 0;
  #promptKeyUpdates = 0;
  #owesKeyUpdate = false;

  constructor(options: CommonOptions, callbacks: TlsCallbacks) {
    this.options = options;
    this.callbacks = callbacks;
    this.reader = new RecordReader(options.provider);
  }

  begin(handshake: (context: HandshakeContext) => Flow<Established>): void {
    this.#inbox = new MessageBuffer(this.options.provider);
    const context = new HandshakeContext(this.reader, this.writer, this.#inbox);
    this.#handshake = { context, flow: handshake(context) };
    this.advance((flow) => flow.next());
  }

  /** Runs the handshake until it needs something. Callbacks are made only after it has stopped. */
  advance(step: (flow: Flow<Established>) => ReturnType<Flow<Established>["next"]>): void {
    const { context, flow } = this.#handshake!;
    let result: ReturnType<typeof step>;
    try {
      result = step(flow);
    } catch (error) {
      if (this.destroyed) this.#wipe(context);
      throw asTlsError(error, "internal");
    }
    if (result.done) this.#establish(result.value, context);
    else this.waitingFor = result.value;
    if (this.destroyed) {
      // A hook destroyed us, and the handshake has made more keys since.
      this.waitingFor?.catch(() => {});
      this.waitingFor = undefined;
      this.#wipe(context);
      return;
    }
    const output = context.takeOutput();
    if (output) this.callbacks.send(output);
    if (result.done && !this.destroyed) this.callbacks.secure();
  }

  #establish(established: Established, context: HandshakeContext): void {
    context.wipe();
    this.established = established;
    this.options = established.options;
    this.writable = true;
    this.#handshake = undefined;
    this.#inbox = undefined;
  }

  onRecord(type: number, buffer: Uint8Array, start: number, end: number): void {
    if (type === ContentType.applicationData && this.established && !this.#inbox && end > start) {
      this.#idleRecords = 0;
      this.callbacks.data(buffer, start, end);
      return;
    }
    const contents = buffer.subarray(start, end);
    if (type === ContentType.handshake) {
      this.#onHandshakeFragment(contents);
      return;
    }
    if (this.#inbox && !this.#inbox.empty) {
      throw violation("unexpected_message", "another record came in the middle of a handshake message");
    }
    if (type === ContentType.alert) this.#onAlert(contents);
    else if (type === ContentType.changeCipherSpec) this.#onChangeCipherSpec(contents);
    else if (type !== ContentType.applicationData)
      throw violation("unexpected_message", `a record has the unknown type ${type}`);
    else if (!this.established) throw violation("unexpected_message", "application data came before Finished");
    else this.#countIdleRecord();
  }

  #countIdleRecord(): void {
    if (++this.#idleRecords <= MAX_IDLE_RECORDS) return;
    throw violation("unexpected_message", `the peer sent over ${MAX_IDLE_RECORDS} records in a row without data`);
  }

  #onChangeCipherSpec(contents: Uint8Array): void {
    if (contents.length !== 1 || contents[0] !== 1 || !this.#handshake?.context.helloPassed) {
      throw violation("unexpected_message", "a ChangeCipherSpec is malformed or out of place");
    }
    this.#countIdleRecord();
  }

  #onAlert(contents: Uint8Array): void {
    if (contents.length === 0) throw violation("unexpected_message", "an alert record is empty");
    if (contents.length !== 2) throw violation("decode_error", "an alert record does not hold exactly one alert");
    // RFC 8446 §6: whatever its level says, every alert but these two is fatal.
    const code = contents[1]!;
    if (code === Alert.user_canceled) {
      this.#countIdleRecord();
      return;
    }
    if (code !== Alert.close_notify || !this.established) throw receivedAlert(code);
    this.reading = false;
    this.reader.destroy();
    this.callbacks.end();
  }

  #onHandshakeFragment(fragment: Uint8Array): void {
    if (fragment.length === 0) throw violation("unexpected_message", "a handshake record is empty");
    this.#inbox ??= new MessageBuffer(this.options.provider);
    const inbox = this.#inbox;
    inbox.push(fragment);
    if (this.#handshake) {
      this.advance((flow) => flow.next());
      return;
    }
    for (let raw = inbox.take(); raw && this.reading; raw = inbox.take()) {
      this.#countIdleRecord();
      const { tickets } = this.established!;
      if (raw[0] === MessageType.KeyUpdate) this.#onKeyUpdate(raw, inbox);
      else if (raw[0] === MessageType.NewSessionTicket && tickets) tickets.receive(raw);
      else {
        const name = nameOf(MessageType, raw[0]!) ?? `message type ${raw[0]}`;
        throw violation("unexpected_message", `the peer sent ${name} after the handshake`);
      }
    }
    if (inbox.empty) this.#inbox = undefined;
  }

  #onKeyUpdate(raw: Uint8Array, inbox: MessageBuffer): void {
    const request = readBody(raw, "KeyUpdate", (body) => body.uint(1));
    if (request > 1) throw violation("illegal_parameter", `a KeyUpdate has the unknown request ${request}`);
    inbox.checkEmptyAtKeyChange();
    this.reader.key = this.reader.key!.next();
    if (request === 0 || !this.writable) return;
    if (++this.#promptKeyUpdates <= MAX_PROMPT_KEY_UPDATES) this.updateKeys(false);
    else this.#owesKeyUpdate = true;
  }

  /** To be called around sending data. */
  rekeyIfDue(): void {
    if (!this.writable) return;
    this.#promptKeyUpdates = 0;
    const limit = this.options.rekeyAfterRecords ?? REKEY_AFTER_RECORDS;
    if (this.#owesKeyUpdate || this.writer.key!.sequence >= limit) this.updateKeys(false);
  }

  updateKeys(requestPeer: boolean): void {
    const record = this.writer.control(ContentType.handshake, message(MessageType.KeyUpdate, requestPeer ? 1 : 0));
    this.writer.key = this.writer.key!.next();
    this.#owesKeyUpdate = false;
    this.callbacks.send(record);
  }

  close(): void {
    if (this.writable) {
      const record = this.#alert(WARNING, "close_notify");
      this.writable = false;
      this.writer.destroy();
      this.callbacks.send(record);
    } else if (!this.established && !this.destroyed) {
      const records = concat(
        this.#unsent(),
        this.#alert(WARNING, "user_canceled"),
        this.#alert(WARNING, "close_notify"),
      );
      this.destroy();
      this.callbacks.send(records);
    }
  }

  fail(error: TlsError): void {
    if (this.destroyed) return;
    const mayAlert = error.alert && !error.received && (this.writable || !this.established);
    const records = mayAlert ? concat(this.#unsent(), this.#alert(FATAL, error.alert)) : undefined;
    this.destroy();
    if (records) this.callbacks.send(records);
    if (!this.silenced) this.callbacks.error(error);
  }

  onTransportEnd(): void {
    if (!this.reading) return;
    const when = this.established ? "without close_notify" : "during the handshake";
    this.fail(new TlsError("truncated", `the peer closed the connection ${when}`));
  }

  destroy(): void {
    this.destroyed = true;
    this.reading = false;
    this.waitingFor = undefined;
    this.#wipe(this.#handshake?.context);
    this.#handshake = undefined;
    this.#inbox = undefined;
  }

  #wipe(context: HandshakeContext | undefined): void {
    this.writable = false;
    context?.wipe();
    this.reader.destroy();
    this.writer.destroy();
    this.established?.exporterSecret.fill(0);
    this.established?.tickets?.destroy();
  }

  #unsent(): Uint8Array {
    return this.#handshake?.context.abandon() ?? concat();
  }

  #alert(level: number, name: AlertName): Uint8Array {
    return this.writer.control(ContentType.alert, Uint8Array.of(level, Alert[name]));
  }
}
