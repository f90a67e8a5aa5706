import { createClient } from "./client.ts";
import { ALERT_LINGER_MS, handshakeTimer } from "./deadlines.ts";
import { TlsError } from "./errors.ts";
import { createServer } from "./server.ts";
import type { ClientOptions, ConnectionState, ServerOptions, TlsCallbacks, TlsConnection } from "./types.ts";

export interface ByteStreams {
  readable: ReadableStream<Uint8Array>;
  writable: WritableStream<Uint8Array>;
}

/** Closing `writable` sends close_notify. `readable` ends at the peer's, and fails if the transport ends without it. */
export interface SecureStreams extends ByteStreams {
  state: ConnectionState;
  /** The engine, for `exportKeyingMaterial` and the like. Read and write through the streams. */
  connection: TlsConnection;
}

export interface HandshakeLimits {
  /** Ends the handshake. It has no effect afterwards. */
  signal?: AbortSignal;
  /** In milliseconds; 120,000 by default. */
  handshakeTimeout?: number;
}

/** Runs a client's handshake over a pair of Web Streams, which it locks. */
export async function connectStreams(
  transport: ByteStreams,
  options: ClientOptions & HandshakeLimits,
): Promise<SecureStreams> {
  return new StreamBridge(transport, (callbacks) => createClient(options, callbacks)).handshake(options);
}

/** Runs a server's handshake over a pair of Web Streams, which it locks. */
export async function acceptStreams(
  transport: ByteStreams,
  options: ServerOptions & HandshakeLimits,
): Promise<SecureStreams> {
  return new StreamBridge(transport, (callbacks) => createServer(options, callbacks)).handshake(options);
}

/** Large chunks are fed in slices, so that a pending hook never has much to hold. */
const SLICE = 64 * 1024;

const ignore = (): void => {};

class StreamBridge implements TlsCallbacks {
  readonly #connection: TlsConnection;
  readonly #reader: ReadableStreamDefaultReader<Uint8Array>;
  readonly #writer: WritableStreamDefaultWriter<Uint8Array>;
  /** Plaintext that nobody has asked for yet. It is delivered even if an error follows it. */
  readonly #received: Uint8Array[] = [];
  #unread: Uint8Array = new Uint8Array(0);
  #lastWrite: Promise<void> = Promise.resolve();
  #wake: () => void = ignore;
  #writeController: WritableStreamDefaultController | undefined;
  #failure: { reason: unknown } | undefined;
  #readingOver = false;
  #writingOver = false;

  constructor(transport: ByteStreams, create: (callbacks: TlsCallbacks) => TlsConnection) {
    this.#connection = create(this);
    this.#reader = transport.readable.getReader();
    this.#writer = transport.writable.getWriter();
  }

  async handshake({ signal, handshakeTimeout }: HandshakeLimits): Promise<SecureStreams> {
    const onAbort = (): void => this.error(signal!.reason);
    const deadline = handshakeTimer(handshakeTimeout, (error) => this.error(error));
    signal?.addEventListener("abort", onAbort);
    if (signal?.aborted) onAbort();
    try {
      this.#connection.start();
      while (!this.#connection.state && !this.#failure) await this.#feed();
    } finally {
      clearTimeout(deadline);
      signal?.removeEventListener("abort", onAbort);
    }
    const { state } = this.#connection;
    if (!state) throw this.#failure!.reason;
    return { state, connection: this.#connection, readable: this.#readable(), writable: this.#writable() };
  }

  send(bytes: Uint8Array): void {
    // The transport may transfer a chunk's whole buffer, which a provider may share between connections.
    this.#lastWrite = this.#writer.write(bytes.length === bytes.buffer.byteLength ? bytes : new Uint8Array(bytes));
    // The reading side goes on, since the peer's alert may say why it left.
    this.#lastWrite.catch((error: unknown) => this.#writeController?.error(error));
  }

  secure(): void {}

  data(buffer: Uint8Array, start: number, end: number): void {
    this.#received.push(new Uint8Array(buffer.subarray(start, end)));
  }

  end(): void {
    this.#readingOver = true;
    this.#releaseIfOver();
  }

  drain(): void {
    this.#wake();
  }

  error(reason: unknown): void {
    if (this.#failure) return;
    this.#failure = { reason };
    this.#connection.destroy();
    this.#writeController?.error(reason);
    this.#wake();
    this.#reader.cancel(reason).catch(ignore);
    if (!(reason instanceof TlsError && reason.alert && !reason.received)) {
      this.#writer.abort(reason).catch(ignore);
      return;
    }
    const linger = setTimeout(() => this.#writer.abort(reason).catch(ignore), ALERT_LINGER_MS);
    void this.#writer
      .close()
      .catch(ignore)
      .then(() => clearTimeout(linger));
  }

  /** Gives the engine one slice of input, and waits for any hook that it starts. */
  async #feed(): Promise<void> {
    try {
      const next = this.#unread.length > 0 ? { value: this.#unread } : await this.#reader.read();
      if (!next.value) {
        this.#connection.receiveEnd();
        // Behind a pending hook, the end is reported later. Reading on would spin.
        if (!this.#failure && !this.#readingOver) await this.#woken();
        return;
      }
      // A copy, since the engine decrypts in place and the chunk may still be its sender's.
      const slice = new Uint8Array(next.value.subarray(0, SLICE));
      this.#unread = next.value.subarray(SLICE);
      if (!this.#connection.receive(slice)) await this.#woken();
    } catch (error) {
      this.error(error);
    }
  }

  #woken(): Promise<void> {
    return new Promise((resolve) => {
      this.#wake = resolve;
    });
  }

  #readable(): ReadableStream<Uint8Array> {
    return new ReadableStream<Uint8Array>({
      pull: async (controller) => {
        while (this.#received.length === 0 && !this.#readingOver && !this.#failure) await this.#feed();
        const chunk = this.#received.shift();
        if (chunk) controller.enqueue(chunk);
        else if (this.#readingOver) controller.close();
        else throw this.#failure!.reason;
      },
      cancel: (reason) => this.error(reason ?? new Error("the readable side was cancelled")),
    });
  }

  #writable(): WritableStream<Uint8Array> {
    return new WritableStream<Uint8Array>({
      start: (controller) => {
        this.#writeController = controller;
        if (this.#failure) controller.error(this.#failure.reason);
      },
      write: (chunk) => {
        if (!(chunk instanceof Uint8Array)) throw new TypeError("a TLS stream takes only Uint8Array chunks");
        this.#connection.write(chunk);
        return this.#lastWrite;
      },
      close: () => {
        this.#connection.close();
        this.#writingOver = true;
        this.#releaseIfOver();
        return this.#lastWrite;
      },
      abort: (reason) => this.error(reason ?? new Error("the writable side was aborted")),
    });
  }

  /** The transport is closed only now, because not every transport can close one direction alone. */
  #releaseIfOver(): void {
    if (!this.#readingOver || !this.#writingOver) return;
    this.#connection.destroy();
    void this.#writer
      .close()
      .finally(() => this.#reader.cancel())
      .catch(ignore);
  }
}
