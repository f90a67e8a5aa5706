// A connection's bytes, plain or through our TLS engine, with callbacks in place of streams.
import { readSync, writeSync } from "node:fs";
import type { Socket } from "node:net";
import { TlsError } from "../../shared/tls/errors.ts";
import type { TlsCallbacks, TlsConnection } from "../../shared/tls/types.ts";
import { Outbox } from "./outbox.ts";
import { descriptorOf, type Handle, slab, slabSocket } from "./socket.ts";
import { atEndOfTurn, beginTurn, endTurn, type Settling } from "./turn.ts";

/** A sink hears nothing after it has called `close`, `reset` or `destroy`, and is never called from inside them. */
export interface ChannelSink {
  /** The bytes are good only until this returns. Never called while the channel is paused. */
  onData(buffer: Buffer, start: number, end: number): void;
  /** The peer has sent all it will. It may still be reading. */
  onEnd(): void;
  /** What had to wait has been sent: `full` is false again. */
  onDrain(): void;
  /** The connection is gone: cleanly, after both sides ended, or with an error. All its data came first. */
  onClose(error: Error | undefined): void;
}

export const IGNORE: ChannelSink = { onData() {}, onEnd() {}, onDrain() {}, onClose() {} };

export type TlsFactory = (callbacks: TlsCallbacks) => TlsConnection;

/** Whoever counts a channel, whichever sink has it. */
export interface ChannelOwner {
  channelGone(channel: Channel): void;
}

/** Past this many bytes that the kernel would not take, the other side should stop reading. */
const FULL_BYTES = 32 * 1024;
/** How long a closed connection waits for the peer's end, so that unread input cannot reset our last bytes away. */
const LINGER_MS = 5000;
/** How long a closed connection's last bytes wait for a peer that has stopped reading. */
const UNREAD_MS = 300_000;
/** An app's own keep-alive probes end at its sidecar, so a vanished peer is ours to notice. */
const KEEP_ALIVE_MS = 60_000;
const PROBE = Buffer.alloc(1);

export class Channel implements Settling {
  static accept(handle: Handle): Channel {
    const channel = new Channel((onRead) => slabSocket(onRead, handle));
    channel.#fd = descriptorOf(channel.socket);
    return channel;
  }

  static connect(to: { host: string; port: number; localAddress?: string }, onConnect: () => void): Channel {
    const channel = new Channel(slabSocket);
    channel.socket.connect(to, () => {
      channel.#fd = descriptorOf(channel.socket);
      channel.socket.setNoDelay(true);
      if (to.host !== "127.0.0.1") channel.socket.setKeepAlive(true, KEEP_ALIVE_MS);
      channel.#guarded(onConnect);
    });
    return channel;
  }

  sink: ChannelSink = IGNORE;
  owner: ChannelOwner | undefined = undefined;
  /** Counts bytes on the wire. */
  meter: { bytesReceived: number; bytesSent: number } | undefined = undefined;
  tls: TlsConnection | undefined = undefined;
  /** The kernel is not keeping up. Writes are still taken, but their source should pause until `onDrain`. */
  full = false;
  /** No byte written from now on will be sent. */
  unwritable = false;
  readonly socket: Socket;

  #fd = -1;
  #outbox: Outbox | undefined = undefined;
  /** Bytes handed to Node's own queue, which later ones must not overtake. */
  #queued = 0;
  #settling = false;
  #paused = false;
  #held: Buffer[] | undefined = undefined;
  /** The held bytes that the sink is reading, which need no second copy if it puts some back. */
  #handedOver: Buffer | undefined = undefined;
  #peer: "open" | "ending" | "ended" = "open";
  #life: "open" | "closing" | "closed" = "open";
  #error: Error | undefined = undefined;
  #afterQueue: (() => void) | undefined = undefined;

  private constructor(open: (onRead: (length: number) => boolean) => Socket) {
    this.socket = open((length) => this.#read(length));
    this.socket.on("end", () => this.#socketEnded());
    this.socket.on("error", (error) => this.#fail(error));
    this.socket.on("close", () => this.#socketClosed());
  }

  get fd(): number {
    return this.#fd;
  }

  /** Whether `onEnd` has been called, perhaps on an earlier sink. */
  get peerEnded(): boolean {
    return this.#peer === "ended";
  }

  /** From now on the wire carries TLS. Bytes that were put back with `unread` are its first. */
  startTls(factory: TlsFactory, onSecure: () => void): void {
    const early = this.#held ?? [];
    this.#held = undefined;
    this.socket.setKeepAlive(true, KEEP_ALIVE_MS);
    this.tls = factory({
      send: (bytes) => this.#send(bytes, bytes.length),
      secure: onSecure,
      data: (buffer, start, end) => this.#deliver(asBuffer(buffer), start, end),
      end: () => this.#peerEnded(),
      error: (error) => this.#fail(error),
    });
    this.resume();
    this.tls.start();
    for (const bytes of early) this.tls.receive(bytes, 0, bytes.length);
  }

  write(buffer: Buffer, start: number, end: number): void {
    let from = start;
    while (from < end && !this.unwritable) {
      from = this.#gather().append(buffer, from, end);
      if (from < end) this.flush();
    }
  }

  /** Writes one byte a character. */
  writeText(text: string): void {
    if (this.unwritable || this.#gather().appendText(text)) return;
    this.write(Buffer.from(text, "latin1"), 0, text.length);
  }

  /** Sends what was gathered now, rather than at the end of the turn. */
  flush(): void {
    const outbox = this.#outbox;
    if (!outbox) return;
    this.#outbox = undefined;
    if (!this.unwritable) {
      this.#send(outbox.bytes, outbox.finish(this.tls));
      this.tls?.rekeyIfDue();
    }
    outbox.release();
  }

  pause(): void {
    if (this.#paused) return;
    this.#paused = true;
    this.socket.pause();
  }

  /** Pauses, and puts bytes back to be delivered first on `resume`. */
  unread(buffer: Buffer, start: number, end: number): void {
    this.pause();
    // The end comes after these bytes, so it is put back too.
    if (this.#peer === "ended") this.#peer = "ending";
    if (start === end) return;
    this.#held ??= [];
    const ours = buffer === this.#handedOver;
    this.#held.unshift(ours ? buffer.subarray(start, end) : Buffer.copyBytesFrom(buffer, start, end - start));
  }

  /** Held bytes arrive at the end of the turn, never inside this call. */
  resume(): void {
    if (!this.#paused) return;
    this.#paused = false;
    this.#settleLater();
    this.socket.resume();
  }

  /** Whether an idle plain connection has been closed, or written to, since the last poll. Costs a system call. */
  isStale(): boolean {
    if (this.tls || this.#fd < 0 || this.socket.destroyed) return this.unwritable;
    return withoutStacks(() => {
      try {
        readSync(this.#fd, PROBE, 0, 1, null);
        return true;
      } catch (error) {
        return (error as NodeJS.ErrnoException).code !== "EAGAIN";
      }
    });
  }

  /** Ends our half. Reading goes on. */
  end(): void {
    this.flush();
    if (!this.unwritable) this.tls?.close();
    this.unwritable = true;
    this.socket.end();
  }

  /** Sends what was written, ends, and lets go of the connection. `peerDone` promises that no more input will come. */
  close(peerDone = false): void {
    const nothingUnread = (peerDone && !this.#held) || this.#peer === "ended";
    this.#letGo();
    this.flush();
    if (nothingUnread && !this.tls && this.#queued === 0) return this.destroy();
    this.end();
    this.#linger();
  }

  /** Sends what was written as far as the peer reads it, then resets the connection. */
  reset(): void {
    this.#letGo();
    this.flush();
    this.unwritable = true;
    const reset = (): void => {
      this.#fd = -1;
      // libuv refuses to reset a socket that is being shut down.
      if (this.socket.destroyed || this.socket.connecting || this.socket.writableEnded) this.socket.destroy();
      else this.socket.resetAndDestroy();
    };
    if (this.#queued === 0) return void reset();
    this.#afterQueue = reset;
    this.#deadline(reset);
  }

  /** Closes at once, and drops what was not sent. */
  destroy(): void {
    this.#letGo();
    this.unwritable = true;
    this.#fd = -1;
    this.socket.destroy();
  }

  /** Resets the connection over its sink's head. The sink is told why. */
  abort(reason: Error): void {
    const { sink } = this;
    this.unwritable = true;
    this.#queued = 0;
    this.reset();
    sink.onClose(reason);
  }

  settle(): void {
    this.#settling = false;
    try {
      if (this.#held || this.#peer === "ending" || this.#life === "closing") this.#catchUp();
      this.flush();
    } catch (error) {
      this.#fault(error);
    }
  }

  #read(length: number): boolean {
    if (this.#error && this.tls) return true;
    if (this.meter) this.meter.bytesReceived += length;
    beginTurn();
    try {
      if (this.tls) this.tls.receive(slab, 0, length);
      else this.#deliver(slab, 0, length);
    } catch (error) {
      this.#fault(error);
    }
    endTurn();
    return true;
  }

  #deliver(buffer: Buffer, start: number, end: number): void {
    if (this.#paused || this.#held) {
      this.#held ??= [];
      this.#held.push(Buffer.copyBytesFrom(buffer, start, end - start));
    } else if (start < end) {
      this.sink.onData(buffer, start, end);
    }
  }

  /** Hands over what was held back, in the order in which it came: bytes, the end, the close. */
  #catchUp(): void {
    while (this.#held && !this.#paused) {
      const bytes = this.#held.shift();
      this.#handedOver = bytes;
      if (bytes) this.sink.onData(bytes, 0, bytes.length);
      else this.#held = undefined;
    }
    this.#handedOver = undefined;
    if (this.#held?.length) return;
    if (this.#peer === "ending" && !this.#paused) {
      this.#peer = "ended";
      this.sink.onEnd();
    }
    if (this.#life === "closing" && (this.#error || this.#peer !== "ending")) {
      const { sink } = this;
      this.#letGo();
      sink.onClose(this.#error);
    }
  }

  #gather(): Outbox {
    if (!this.#outbox) {
      this.#outbox = Outbox.take(this.tls !== undefined);
      this.#settleLater();
    }
    return this.#outbox;
  }

  #settleLater(): void {
    if (this.#settling) return;
    this.#settling = true;
    atEndOfTurn(this);
  }

  #send(bytes: Uint8Array, length: number): void {
    if (this.unwritable || length === 0 || this.socket.destroyed) return;
    if (this.meter) this.meter.bytesSent += length;
    let sent = 0;
    if (this.#queued === 0 && this.#fd >= 0) {
      try {
        // Straight to the kernel: no request object, and the buffer is free again at once.
        sent = writeSync(this.#fd, bytes, 0, length);
      } catch (error) {
        if ((error as NodeJS.ErrnoException).code !== "EAGAIN") return void this.#writeFailed(error as Error);
      }
    }
    if (sent < length) this.#queue(Buffer.copyBytesFrom(bytes, sent, length - sent));
  }

  #queue(bytes: Buffer): void {
    this.#queued += bytes.length;
    if (this.#queued > FULL_BYTES) this.full = true;
    this.socket.write(bytes, () => {
      this.#queued -= bytes.length;
      if (this.#queued > 0) return;
      this.#afterQueue?.();
      if (!this.full) return;
      this.full = false;
      this.#guarded(() => this.sink.onDrain());
    });
  }

  /** The peer may have answered before it reset the connection, so reading goes on until that is in. */
  #writeFailed(error: Error): void {
    this.unwritable = true;
    this.socket.once("end", () => this.#fail(error));
    if (this.socket.readableEnded) this.#fail(error);
  }

  #socketEnded(): void {
    // An ended write side with no `end` call means that a write failed, and the failure is on its way.
    if (this.unwritable && !this.socket.writableEnded) return;
    if (!this.tls) this.#peerEnded();
    else if (this.#peer === "open") this.tls.receiveEnd();
  }

  #peerEnded(): void {
    if (this.#peer !== "open") return;
    this.#peer = "ending";
    this.#settleLater();
  }

  #fail(error: Error): void {
    this.#error ??= error;
    this.unwritable = true;
    if (this.#life === "open") this.#life = "closing";
    this.#settleLater();
    if (this.socket.destroyed) this.#fd = -1;
    // The engine has just sent an alert, which a reset could overtake.
    else if (error instanceof TlsError) this.#endAfterAlert();
    else {
      this.#fd = -1;
      this.socket.destroy();
    }
  }

  #endAfterAlert(): void {
    this.socket.end();
    this.socket.resume();
    this.#deadline(() => this.destroy());
  }

  #guarded(action: () => void): void {
    try {
      action();
    } catch (error) {
      this.#fault(error);
    }
  }

  /** A bug must cost one connection, not all of them. */
  #fault(error: unknown): void {
    process.emitWarning(error instanceof Error ? (error.stack ?? error.message) : String(error), "PosternFault");
    this.#held = undefined;
    this.#fail(new Error("the proxy met an internal error"));
  }

  #socketClosed(): void {
    this.#fd = -1;
    this.unwritable = true;
    this.tls?.destroy();
    if (this.#life === "open") this.#life = "closing";
    this.#settleLater();
    this.owner?.channelGone(this);
  }

  #letGo(): void {
    this.sink = IGNORE;
    this.#life = "closed";
    this.#held = undefined;
    this.#paused = false;
  }

  #linger(): void {
    this.socket.resume();
    const start = (): void => this.#deadline(() => this.destroy());
    if (this.#queued === 0) return start();
    this.#afterQueue = start;
    this.socket.setTimeout(UNREAD_MS, () => this.destroy());
  }

  #deadline(action: () => void): void {
    if (this.socket.destroyed) return;
    const timer = setTimeout(action, LINGER_MS);
    this.socket.once("close", () => clearTimeout(timer));
  }
}

function asBuffer(bytes: Uint8Array): Buffer {
  return bytes instanceof Buffer ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}

function withoutStacks<T>(action: () => T): T {
  const { stackTraceLimit } = Error;
  Error.stackTraceLimit = 0;
  const result = action();
  Error.stackTraceLimit = stackTraceLimit;
  return result;
}
