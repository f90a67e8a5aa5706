// Messages over a socket, with heartbeats and a bound on what may wait to be sent. Both ends use it.
import type { Duplex } from "node:stream";
import { encodeFrame, FrameReader, HEARTBEAT_FRAME } from "./frames.ts";

export const HEARTBEAT_MS = 5000;
/** Silence is counted in beats, not by the clock, so that a process that was suspended does not blame its peer. */
const SILENT_BEATS_ALLOWED = 3;
/** A peer that lets this much pile up is not reading. */
const MAX_UNSENT_BYTES = 8 * 1024 * 1024;
/** How long last words may take to leave. */
const LINGER_MS = 1000;

export interface StreamOptions<Incoming> {
  maxMessageBytes: number;
  heartbeatMs?: number;
  /** Only `type` has been checked. An exception goes to `onFault`. */
  onMessage(message: Incoming): void;
  /** The peer sent what cannot be read or used. The stream closes afterwards, so this may send a last message. */
  onFault?(error: Error): void;
  /** Called once, however the stream ends. */
  onClose(error: Error | undefined): void;
}

export class MessageStream<Incoming extends { type: string }, Outgoing> {
  /** When the peer was last heard, heartbeats included. */
  lastHeard: number = Date.now();
  readonly #socket: Duplex;
  readonly #options: StreamOptions<Incoming>;
  readonly #reader: FrameReader;
  readonly #heartbeat: NodeJS.Timeout;
  #silentBeats = 0;
  #spoke = false;
  #closed = false;

  constructor(socket: Duplex, options: StreamOptions<Incoming>) {
    this.#socket = socket;
    this.#options = options;
    this.#reader = new FrameReader(options.maxMessageBytes);
    this.#heartbeat = setInterval(() => this.#beat(), options.heartbeatMs ?? HEARTBEAT_MS);
    socket.on("data", (chunk: Buffer) => this.#read(chunk));
    socket.on("error", (error) => this.close(error));
    socket.on("end", () => this.close());
    socket.on("close", () => this.close());
  }

  get closed(): boolean {
    return this.#closed;
  }

  send(message: Outgoing): void {
    this.sendFrames(encodeFrame(JSON.stringify(message)));
  }

  /** For messages that are encoded once and sent to many. */
  sendFrames(frames: Buffer): void {
    if (this.#closed) return;
    if (this.#socket.writableLength > MAX_UNSENT_BYTES) {
      this.close(new Error("the peer has stopped reading"));
      return;
    }
    this.#spoke = true;
    this.#socket.write(frames);
  }

  close(error?: Error): void {
    if (this.#closed) return;
    this.#closed = true;
    clearInterval(this.#heartbeat);
    if (!this.#socket.destroyed) {
      const linger = setTimeout(() => this.#socket.destroy(), LINGER_MS).unref();
      this.#socket.once("close", () => clearTimeout(linger));
      this.#socket.end();
    }
    this.#options.onClose(error);
  }

  #read(chunk: Buffer): void {
    if (this.#closed) return;
    this.lastHeard = Date.now();
    this.#silentBeats = 0;
    try {
      for (const message of this.#reader.read(chunk)) {
        this.#options.onMessage(message as Incoming);
        if (this.#closed) return;
      }
    } catch (error) {
      this.#options.onFault?.(error as Error);
      this.close(error as Error);
    }
  }

  #beat(): void {
    if (++this.#silentBeats > SILENT_BEATS_ALLOWED) {
      this.close(new Error(`the peer has been silent for ${Math.round((Date.now() - this.lastHeard) / 1000)} s`));
      return;
    }
    if (!this.#spoke) this.sendFrames(HEARTBEAT_FRAME);
    this.#spoke = false;
  }
}
