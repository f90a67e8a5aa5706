import { EMPTY } from "../crypto/bytes.ts";
import { TlsError } from "./errors.ts";
import type { Established, Flow, HandshakeContext } from "./handshake/context.ts";
import { Protocol } from "./protocol.ts";
import type { CommonOptions, ConnectionState, TlsCallbacks, TlsConnection } from "./types.ts";

/** What we hold for a caller that goes on feeding us while a hook is pending. */
export const MAX_BACKLOG = 1024 * 1024;

/** Input that has to wait: for a hook, or because it was given to us from inside one of our own callbacks. */
interface Backlog {
  chunks: Uint8Array[];
  size: number;
  ended: boolean;
}

/** The public face of a connection. It checks how it is called, and feeds the protocol its input in order. */
export class Connection<Options extends CommonOptions> implements TlsConnection {
  readonly #options: Options;
  readonly #handshake: (context: HandshakeContext, options: Options) => Flow<Established>;
  #protocol: Protocol;
  #started = false;
  /** Whether the protocol is running further up the stack. */
  #busy = false;
  #backlog: Backlog | undefined;
  #awaited: Promise<unknown> | undefined;

  constructor(
    options: Options,
    handshake: (context: HandshakeContext, options: Options) => Flow<Established>,
    callbacks: TlsCallbacks,
  ) {
    this.#options = options;
    this.#handshake = handshake;
    this.#protocol = new Protocol(options, callbacks);
  }

  get state(): ConnectionState | undefined {
    return this.#protocol.established?.state;
  }

  get writable(): boolean {
    return this.#protocol.writable;
  }

  get maxPlaintext(): number {
    return this.#protocol.writer.maxPlaintext;
  }

  start(): void {
    const protocol = this.#protocol;
    if (this.#started || protocol.destroyed) return;
    this.#started = true;
    this.#run(protocol, () => protocol.begin((context) => this.#handshake(context, this.#options)));
  }

  receive(buffer: Uint8Array, start = 0, end: number = buffer.length): boolean {
    if (start >>> 0 !== start || end >>> 0 !== end || start > end || end > buffer.length) {
      throw new RangeError(`${start} to ${end} is not a range within ${buffer.length} bytes`);
    }
    if (!this.#started) this.start();
    const protocol = this.#protocol;
    if (!protocol.reading) return true;
    if (this.#busy || protocol.waitingFor || this.#backlog) {
      this.#defer(protocol, buffer.subarray(start, end), "push");
      if (!this.#busy) this.#settle(protocol);
    } else {
      // The same as #run, without a closure for each read.
      this.#busy = true;
      try {
        this.#read(protocol, buffer, start, end);
      } catch (error) {
        this.#onThrow(protocol, error);
      }
      this.#settle(protocol);
    }
    return !protocol.waitingFor;
  }

  receiveEnd(): void {
    this.#backlog ??= { chunks: [], size: 0, ended: false };
    this.#backlog.ended = true;
    if (!this.#busy) this.#settle(this.#protocol);
  }

  write(bytes: Uint8Array): void {
    const protocol = this.#forWriting();
    protocol.rekeyIfDue();
    if (bytes.length === 0 || !protocol.writable) return;
    protocol.callbacks.send(protocol.writer.data(bytes, protocol.options.dynamicRecordSizing !== false));
  }

  seal(buffer: Uint8Array, recordStart: number, plaintextLength: number): number {
    return this.#forWriting().writer.seal(buffer, recordStart, plaintextLength);
  }

  rekeyIfDue(): void {
    this.#protocol.rekeyIfDue();
  }

  updateKeys(requestPeer = false): void {
    this.#forWriting().updateKeys(requestPeer);
  }

  exportKeyingMaterial(label: string, length: number, context: Uint8Array = EMPTY): Uint8Array {
    const { established, destroyed } = this.#protocol;
    if (!established || destroyed) throw new Error("keying material needs a finished handshake and a live connection");
    return established.kdf.export(established.exporterSecret, label, context, length);
  }

  close(): void {
    this.#protocol.close();
  }

  destroy(): void {
    this.#protocol.silenced = true;
    this.#protocol.destroy();
    this.#backlog = undefined;
    this.#awaited = undefined;
  }

  reset(callbacks: TlsCallbacks = this.#protocol.callbacks): void {
    this.destroy();
    this.#protocol = new Protocol(this.#options, callbacks);
    this.#started = false;
    this.#busy = false;
  }

  #forWriting(): Protocol {
    const protocol = this.#protocol;
    if (protocol.writable) return protocol;
    const over = protocol.established || protocol.destroyed;
    throw new Error(`cannot write ${over ? "to a TLS connection that is closed" : "before the TLS handshake is over"}`);
  }

  #read(protocol: Protocol, buffer: Uint8Array, start: number, end: number): void {
    let at = start;
    while (at < end && protocol.reading) {
      if (protocol.waitingFor) {
        this.#defer(protocol, buffer.subarray(at, end), "unshift");
        return;
      }
      at = protocol.reader.read(buffer, at, end, protocol);
    }
  }

  #defer(protocol: Protocol, bytes: Uint8Array, where: "push" | "unshift"): void {
    this.#backlog ??= { chunks: [], size: 0, ended: false };
    this.#backlog.size += bytes.length;
    if (protocol.waitingFor && this.#backlog.size > MAX_BACKLOG) {
      this.#backlog = undefined;
      protocol.fail(new TlsError("internal", `over ${MAX_BACKLOG} bytes came while a handshake hook was pending`));
      return;
    }
    const copy = this.#options.provider.allocate(bytes.length);
    copy.set(bytes);
    this.#backlog.chunks[where](copy);
  }

  #run(protocol: Protocol, action: () => void): void {
    this.#busy = true;
    try {
      action();
    } catch (error) {
      this.#onThrow(protocol, error);
    }
    this.#settle(protocol);
  }

  /** Anything but a TlsError came from a callback. Input has been lost with it, so the connection cannot go on. */
  #onThrow(protocol: Protocol, error: unknown): void {
    if (error instanceof TlsError) {
      protocol.fail(error);
      return;
    }
    protocol.destroy();
    throw error;
  }

  /** Reads what had to wait, and arranges to go on when a pending hook answers. */
  #settle(protocol: Protocol): void {
    // A callback may have reset us, and the fields then belong to the new peer.
    if (protocol !== this.#protocol) return;
    while (this.#backlog && !protocol.waitingFor) {
      const backlog = this.#backlog;
      const chunk = backlog.chunks.shift();
      this.#busy = true;
      if (!chunk) this.#backlog = undefined;
      try {
        backlog.size -= chunk?.length ?? 0;
        if (chunk) this.#read(protocol, chunk, 0, chunk.length);
        else if (backlog.ended) protocol.onTransportEnd();
      } catch (error) {
        this.#onThrow(protocol, error);
      }
      if (protocol !== this.#protocol) return;
    }
    this.#busy = false;
    if (!protocol.waitingFor || protocol.waitingFor === this.#awaited) return;
    this.#awaited = protocol.waitingFor;
    this.#awaited.then(
      (value) => this.#resume(protocol, (flow) => flow.next(value)),
      (error: unknown) => this.#resume(protocol, (flow) => flow.throw(error)),
    );
  }

  #resume(protocol: Protocol, step: Parameters<Protocol["advance"]>[0]): void {
    if (protocol.destroyed) return;
    protocol.waitingFor = undefined;
    this.#awaited = undefined;
    this.#run(protocol, () => protocol.advance(step));
    if (!protocol.waitingFor && !protocol.destroyed) protocol.callbacks.drain?.();
  }
}
