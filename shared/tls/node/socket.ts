import { X509Certificate } from "node:crypto";
import { type AddressInfo, Socket, type SocketReadyState } from "node:net";
import { Duplex } from "node:stream";
import type { DetailedPeerCertificate, PeerCertificate } from "node:tls";
import { ALERT_LINGER_MS, handshakeTimer } from "../deadlines.ts";
import type { ConnectionState, TlsCallbacks, TlsConnection } from "../types.ts";
import { legacyCertificate, legacyChain } from "./legacy-certificate.ts";
import type { SocketOptions } from "./options.ts";

type Done = (error?: Error | null) => void;

/** A TLS connection over a socket or any other Duplex, with what node:http needs of a tls.TLSSocket. */
export class TlsSocket extends Duplex {
  readonly encrypted = true;
  /** The engine, for `updateKeys` and the like. Read and write through the stream. */
  readonly connection: TlsConnection;
  /** Whether the peer's certificate passed verification. */
  authorized = false;
  authorizationError: Error | undefined;
  /** The stream ended without close_notify, so its end may have been forged. */
  truncated = false;
  timeout: number | undefined;
  /** Of plaintext. */
  bytesRead = 0;
  bytesWritten = 0;
  readonly #transport: Duplex & Partial<Omit<Socket, keyof Duplex>>;
  readonly #requireCloseNotify: boolean;
  readonly #deadline: NodeJS.Timeout;
  #unflushed = 0;
  #afterFlush: Done | undefined;
  #afterSecure: (() => void) | undefined;
  #hookPending = false;
  #transportEnded = false;
  #peerClosed = false;
  #alertSent = false;

  /** Made by `connect` and by a server. */
  constructor(transport: Duplex, options: SocketOptions, create: (callbacks: TlsCallbacks) => TlsConnection) {
    // As with a net.Socket, `close` says whether there was an error, so we emit it ourselves.
    super({ allowHalfOpen: options.allowHalfOpen ?? false, emitClose: false });
    this.#transport = transport;
    this.#requireCloseNotify = options.requireCloseNotify ?? false;
    this.connection = create({
      send: (bytes) => this.#send(bytes),
      secure: () => this.#onSecure(),
      data: (buffer, start, end) => {
        this.bytesRead += end - start;
        if (!this.push(Buffer.from(buffer.subarray(start, end)))) transport.pause();
      },
      end: () => {
        this.#peerClosed = true;
        this.#endReadable();
      },
      error: (error) => {
        this.#alertSent = error.alert !== undefined && !error.received;
        this.destroy(error);
      },
      drain: () => {
        this.#hookPending = false;
        transport.resume();
        if (this.#transportEnded) this.#onTransportEnd();
      },
    });
    this.#deadline = handshakeTimer(options.handshakeTimeout, (error) => this.destroy(error)).unref();
    this.#listenTo(transport);
  }

  get state(): ConnectionState | undefined {
    return this.connection.state;
  }

  get alpnProtocol(): string | false | null {
    return this.state ? (this.state.alpn ?? false) : null;
  }

  get servername(): string | false | null {
    return this.state ? (this.state.serverName ?? false) : null;
  }

  getProtocol(): "TLSv1.3" {
    return "TLSv1.3";
  }

  getCipher(): { name: string; standardName: string; version: "TLSv1.3" } | undefined {
    return this.state && { name: this.state.suite, standardName: this.state.suite, version: "TLSv1.3" };
  }

  isSessionReused(): boolean {
    return this.state?.resumed ?? false;
  }

  getPeerX509Certificate(): X509Certificate | undefined {
    return this.state?.peer && new X509Certificate(this.state.peer.leaf.der);
  }

  getPeerCertificate(detailed = false): Partial<DetailedPeerCertificate> {
    const peer = this.state?.peer;
    if (!peer) return {};
    return detailed ? legacyChain(peer) : legacyCertificate(peer.leaf);
  }

  /** Empty in a resumed handshake, where none is presented. */
  getCertificate(): Partial<PeerCertificate> {
    return this.state?.localCertificate ? legacyCertificate(this.state.localCertificate) : {};
  }

  exportKeyingMaterial(length: number, label: string, context?: Uint8Array): Buffer {
    return Buffer.from(this.connection.exportKeyingMaterial(label, length, context));
  }

  get connecting(): boolean {
    return this.#transport.connecting ?? false;
  }

  get pending(): boolean {
    return this.#transport.pending ?? false;
  }

  get readyState(): SocketReadyState {
    if (this.connecting) return "opening";
    if (this.readable) return this.writable ? "open" : "readOnly";
    return this.writable ? "writeOnly" : "closed";
  }

  get remoteAddress(): string | undefined {
    return this.#transport.remoteAddress;
  }

  get remotePort(): number | undefined {
    return this.#transport.remotePort;
  }

  get remoteFamily(): string | undefined {
    return this.#transport.remoteFamily;
  }

  get localAddress(): string | undefined {
    return this.#transport.localAddress;
  }

  get localPort(): number | undefined {
    return this.#transport.localPort;
  }

  address(): Partial<AddressInfo> {
    return this.#transport.address?.() ?? {};
  }

  setTimeout(milliseconds: number, listener?: () => void): this {
    this.timeout = milliseconds;
    this.#transport.setTimeout?.(milliseconds);
    if (listener) this[milliseconds === 0 ? "off" : "once"]("timeout", listener);
    return this;
  }

  setNoDelay(noDelay?: boolean): this {
    this.#transport.setNoDelay?.(noDelay);
    return this;
  }

  setKeepAlive(enable?: boolean, initialDelay?: number): this {
    this.#transport.setKeepAlive?.(enable, initialDelay);
    return this;
  }

  ref(): this {
    this.#transport.ref?.();
    return this;
  }

  unref(): this {
    this.#transport.unref?.();
    return this;
  }

  destroySoon(): void {
    if (this.writable) this.end();
    if (this.writableFinished) this.destroy();
    else this.once("finish", () => this.destroy());
  }

  override _read(): void {
    if (!this.#hookPending) this.#transport.resume();
  }

  override _writev(chunks: { chunk: Buffer }[], done: Done): void {
    const bytes = chunks.length === 1 ? chunks[0]!.chunk : Buffer.concat(chunks.map(({ chunk }) => chunk));
    this.#whenSecure(() => {
      if (!this.connection.writable) return done(new Error("the TLS connection is closed for writing"));
      this.connection.write(bytes);
      this.bytesWritten += bytes.length;
      if (this.#unflushed === 0) done();
      else this.#afterFlush = done;
    });
  }

  override _final(done: Done): void {
    this.#whenSecure(() => {
      this.connection.close();
      // The peer may be gone already, and all that it misses then is our close_notify.
      this.#transport.end(() => done());
    });
  }

  override _destroy(error: Error | null, done: Done): void {
    clearTimeout(this.#deadline);
    this.connection.destroy();
    const transport = this.#transport;
    if (this.#alertSent && !transport.destroyed) {
      const linger = setTimeout(() => transport.destroy(), ALERT_LINGER_MS).unref();
      transport.once("close", () => clearTimeout(linger));
      transport.resume().end();
    } else transport.destroy();
    // A write that is still waiting must not be left without an answer.
    this.#afterSecure?.();
    this.#flushed(error ?? new Error("the socket was destroyed before the write was flushed"));
    done(error);
    // A turn later, as with a net.Socket, so that code which awaited the last data can still wait for it.
    setImmediate(() => this.emit("close", Boolean(error)));
  }

  #listenTo(transport: Duplex): void {
    // TLS closes each direction by itself, and the transport must not close ours when the peer closes its own.
    transport.allowHalfOpen = true;
    transport.on("data", (chunk: Buffer) => {
      // The engine decrypts in place, which nobody else who holds the chunk must see.
      const isOurs = transport instanceof Socket && transport.listenerCount("data") === 1;
      if (this.connection.receive(isOurs ? chunk : Buffer.from(chunk))) return;
      this.#hookPending = true;
      transport.pause();
    });
    transport.on("end", () => this.#onTransportEnd());
    transport.on("error", (error) => {
      if (!(this.#peerClosed && this.writableEnded && !this.#afterFlush)) this.destroy(error);
    });
    transport.on("close", () => {
      if (!this.#transportEnded) this.#onTransportEnd();
      // Nothing more can be written, but what has come may still be read.
      if (this.readableEnded) this.destroy();
      else this.once("end", () => this.destroy());
    });
    for (const event of ["connect", "lookup", "timeout"]) {
      transport.on(event, (...details: unknown[]) => this.emit(event, ...details));
    }
    transport.resume();
  }

  #onSecure(): void {
    clearTimeout(this.#deadline);
    const { peer } = this.state!;
    // A verdict may have been noted for the peer of a ticket that was then not used.
    this.authorized = peer !== undefined && (this.authorized || peer.root !== undefined);
    const waiting = this.#afterSecure;
    this.#afterSecure = undefined;
    // First, so that a listener who inspects the peer can still destroy the socket before anything is written to it.
    this.emit("secure");
    waiting?.();
  }

  #whenSecure(action: () => void): void {
    if (this.state) action();
    else this.#afterSecure = action;
  }

  #send(bytes: Uint8Array): void {
    this.#unflushed++;
    this.#transport.write(bytes, (error) => {
      if (--this.#unflushed === 0 || error) this.#flushed(error);
    });
  }

  #flushed(error: Error | null | undefined): void {
    const done = this.#afterFlush;
    this.#afterFlush = undefined;
    done?.(error);
  }

  #onTransportEnd(): void {
    this.#transportEnded = true;
    if (this.#hookPending || this.#peerClosed || this.truncated) return;
    this.truncated = true;
    // Browsers and node:tls itself often leave close_notify out, and HTTP has framing of its own.
    if (this.state && !this.#requireCloseNotify) this.#endReadable();
    else this.connection.receiveEnd();
  }

  /** As with a net.Socket, `end` comes even if nobody reads, provided that there is nothing to read. */
  #endReadable(): void {
    this.push(null);
    this.read(0);
  }
}
