// What the two ends of an HTTP/2 connection have in common.

import type { ProxyLimits } from "../../shared/protocol/config.ts";
import type { Channel } from "../net/channel.ts";
import { ConnectionError, calmDown, ErrorCode, protocolError } from "./errors.ts";
import { type FrameHandler, FrameReader } from "./frame-reader.ts";
import { FrameWriter } from "./frame-writer.ts";
import { DEFAULT_WINDOW, MAX_FRAME_BYTES, MAX_WINDOW, Setting, type Settings } from "./frames.ts";
import { Trailers } from "./heads.ts";
import { HpackDecoder } from "./hpack/decoder.ts";
import type { Field } from "./hpack/field.ts";
import { Liveness, SILENCE_LIMIT_MS } from "./liveness.ts";
import type { Stream, StreamFailure } from "./stream.ts";
import { StreamTable } from "./stream-table.ts";

/**
 * Stream windows alone bound memory. Strangers share a connection, so a stream that nobody reads must not use up
 * a window that the others need.
 */
const CONNECTION_WINDOW = 1 << 30;
/** What one connection's bulk streams may have in windows, beyond the default. */
const SPARE_WINDOW_BYTES = 16 * 1024 * 1024;
/** Heads and control frames that may pile up for a peer that sends and does not read. */
const MAX_BACKLOG_BYTES = 8 * 1024 * 1024;
/** Frames may still be on their way for a stream that we reset. So many such streams are remembered. */
const REMEMBERED_RESETS = 256;
const LIVENESS_PING = Buffer.from("liveness");

export abstract class Connection implements FrameHandler {
  readonly channel: Channel;
  readonly writer: FrameWriter;
  /** Streams with bytes queued, the one that has waited longest first. */
  readonly waiting: Set<Stream> = new Set();
  sendWindow: number = DEFAULT_WINDOW;
  spareWindow: number = SPARE_WINDOW_BYTES;
  closed = false;

  protected readonly limits: ProxyLimits;
  protected readonly streams: StreamTable<Stream> = new StreamTable();
  /** The highest id that the client has used. */
  protected lastStreamId = 0;
  protected initialSendWindow: number = DEFAULT_WINDOW;
  /** The error in the peer's GOAWAY, which says more than the close that follows it. */
  protected farewell: Error | undefined = undefined;

  readonly #reader: FrameReader;
  readonly #decoder = new HpackDecoder();
  readonly #recentResets = new Set<number>();
  #windowUsed = 0;
  /** The stream of the DATA frame being read; absent when the frame is to be dropped. */
  #dataStream: Stream | undefined = undefined;
  #headTimer: NodeJS.Timeout | undefined = undefined;
  #liveness: Liveness | undefined = undefined;

  constructor(channel: Channel, limits: ProxyLimits, expectPreface: boolean) {
    this.channel = channel;
    this.limits = limits;
    this.writer = new FrameWriter(channel);
    this.#reader = new FrameReader(this, limits, expectPreface);
    channel.sink = {
      onData: (bytes, start, end) => this.#read(bytes, start, end),
      onEnd: () => this.#lost(undefined),
      onDrain: () => this.#drained(),
      onClose: (error) => this.#lost(error),
    };
  }

  get idle(): boolean {
    return this.streams.size === 0;
  }

  /** The peer is so far behind with reading that nothing optional should be added. */
  get congested(): boolean {
    return this.writer.backlog > MAX_BACKLOG_BYTES / 8;
  }

  /** A request or a response. `stream` is absent when the id is not an open stream's. */
  protected abstract onHead(id: number, stream: Stream | undefined, head: HeaderBlock, endStream: boolean): void;
  protected abstract onConnectionError(error: ConnectionError): void;
  /** Comes before the streams are told. */
  protected abstract onShutDown(): void;
  abstract onGoAway(lastStreamId: number, code: number, debug: string): void;

  remove(stream: Stream): void {
    this.streams.delete(stream.id);
  }

  sendReset(id: number, code: number): void {
    this.writer.reset(id, code);
    this.#recentResets.add(id);
    if (this.#recentResets.size > REMEMBERED_RESETS)
      this.#recentResets.delete(this.#recentResets.values().next().value!);
  }

  onDataFrame(id: number, length: number, padding: number): void {
    this.#windowUsed += length;
    if (this.#windowUsed >= CONNECTION_WINDOW / 2) {
      this.writer.windowUpdate(0, this.#windowUsed);
      this.#windowUsed = 0;
    }
    this.#dataStream = undefined;
    const stream = this.find(id, "DATA");
    if (stream === undefined) this.rejectClosed(id);
    else if (stream.remoteEnded) this.fail(stream, ErrorCode.STREAM_CLOSED, "DATA came after the end of the stream");
    else if (!stream.headReceived) this.fail(stream, ErrorCode.PROTOCOL_ERROR, "DATA came before the response");
    else if (length > stream.receiveWindow) this.fail(stream, ErrorCode.FLOW_CONTROL_ERROR, "DATA overran the window");
    else {
      this.#dataStream = stream;
      stream.receiveWindow -= length;
      if (padding > 0) stream.giveBack(padding);
    }
  }

  onData(bytes: Buffer, start: number, end: number, endStream: boolean): void {
    const stream = this.#dataStream;
    if (stream === undefined || stream.closed) return;
    stream.received += end - start;
    if (!this.#checkLength(stream, endStream)) return;
    stream.remoteEnded = endStream;
    stream.listener.onData(stream, bytes, start, end, endStream);
    if (endStream) {
      this.#dataStream = undefined;
      stream.closeIfDone();
    }
  }

  onHeaderBlock(id: number, bytes: Buffer, start: number, end: number, endStream: boolean): void {
    if (this.#headTimer !== undefined) this.#stopHeadTimer();
    const maxBytes = this.limits.maxHeadBytes;
    const fields = this.#decoder.decode(bytes, start, end, maxBytes);
    const block = { fields, byteLength: end - start, oversized: this.#decoder.listSize > maxBytes };
    const stream = this.streams.get(id);
    if (stream === undefined || !stream.headReceived) this.onHead(id, stream, block, endStream);
    else if (stream.remoteEnded) this.fail(stream, ErrorCode.STREAM_CLOSED, "HEADERS came after the end of the stream");
    else if (!endStream) this.fail(stream, ErrorCode.PROTOCOL_ERROR, "trailers do not end the stream");
    else this.#onTrailers(stream, block);
  }

  onReset(id: number, code: number): void {
    const stream = this.find(id, "RST_STREAM");
    if (stream === undefined) return;
    stream.close({ kind: "reset", code });
    this.onStreamFailed();
  }

  onSettings(settings: Settings): void {
    const windowBefore = this.initialSendWindow;
    for (const [id, value] of settings) this.applySetting(id, value);
    this.writer.settingsAck();
    if (this.initialSendWindow === windowBefore) return;
    for (const stream of this.streams.values()) {
      stream.sendWindow += this.initialSendWindow - windowBefore;
      if (stream.sendWindow > MAX_WINDOW) throw windowOverflow();
    }
    this.#pump();
  }

  onPing(payload: Buffer, ack: boolean): void {
    if (!ack) this.writer.ping(payload, true);
  }

  onWindowUpdate(id: number, increment: number): void {
    if (id === 0) {
      if (increment === 0) throw protocolError("a WINDOW_UPDATE adds nothing");
      const wasShut = this.sendWindow === 0;
      this.sendWindow += increment;
      if (this.sendWindow > MAX_WINDOW) throw windowOverflow();
      if (wasShut) this.#pump();
      return;
    }
    const stream = this.find(id, "WINDOW_UPDATE");
    if (stream === undefined) return;
    stream.sendWindow += increment;
    if (increment === 0) this.fail(stream, ErrorCode.PROTOCOL_ERROR, "a WINDOW_UPDATE adds nothing");
    else if (stream.sendWindow > MAX_WINDOW) this.fail(stream, ErrorCode.FLOW_CONTROL_ERROR, windowOverflow().message);
    else if (this.waiting.has(stream)) stream.pump();
  }

  /** A stream was reset by the peer, or for its fault. */
  protected onStreamFailed(): void {}

  /** Sends our SETTINGS, which must be the first frame. */
  protected greet(settings: Settings): void {
    this.writer.settings(settings);
    this.writer.windowUpdate(0, CONNECTION_WINDOW - DEFAULT_WINDOW);
  }

  /** For a peer that is a sidecar. */
  protected watchPeer(): void {
    this.#liveness ??= new Liveness({
      isIdle: () => this.idle,
      ping: () => this.writer.ping(LIVENESS_PING, false),
      giveUp: () =>
        this.channel.abort(new Error(`it was silent for ${SILENCE_LIMIT_MS} ms, and did not answer a PING`)),
    });
  }

  protected applySetting(id: number, value: number): void {
    switch (id) {
      case Setting.HEADER_TABLE_SIZE:
        this.writer.encoder.limitTable(value);
        break;
      case Setting.INITIAL_WINDOW_SIZE:
        if (value > MAX_WINDOW) throw windowOverflow();
        this.initialSendWindow = value;
        break;
      case Setting.MAX_FRAME_SIZE:
        if (value < MAX_FRAME_BYTES || value >= 1 << 24) throw protocolError(`frames cannot be limited to ${value}`);
        break;
      case Setting.ENABLE_PUSH:
      case Setting.ENABLE_CONNECT_PROTOCOL:
        if (value > 1) throw protocolError(`setting ${id} must be 0 or 1`);
    }
  }

  /** The open stream with this id, or nothing when it has closed. One that was never opened is an error. */
  protected find(id: number, frameType: string): Stream | undefined {
    const stream = this.streams.get(id);
    if (stream === undefined && (id > this.lastStreamId || id % 2 === 0)) {
      throw protocolError(`${frameType} came on stream ${id}, which was never opened`);
    }
    return stream;
  }

  protected rejectClosed(id: number): void {
    if (!this.#recentResets.has(id)) this.sendReset(id, ErrorCode.STREAM_CLOSED);
  }

  /** A fault of the peer's that costs one stream. */
  protected fail(stream: Stream, code: number, reason: string, kind: "malformed" | "oversized" = "malformed"): void {
    this.sendReset(stream.id, code);
    stream.close({ kind, reason });
    this.onStreamFailed();
  }

  /** Sends what was written, and closes. Streams that are still open are lost. */
  protected shutDown(failure: StreamFailure): void {
    if (this.closed) return;
    this.closed = true;
    this.#reader.stop();
    this.#liveness?.stop();
    this.#stopHeadTimer();
    this.channel.close();
    this.onShutDown();
    for (const stream of this.streams.values()) stream.close(failure);
  }

  #lost(error: Error | undefined): void {
    this.shutDown({ kind: "lost", error: this.farewell ?? error });
  }

  #read(bytes: Buffer, start: number, end: number): void {
    if (this.#liveness) this.#liveness.heard = true;
    try {
      this.#reader.read(bytes, start, end);
      if (this.writer.backlog > MAX_BACKLOG_BYTES)
        throw calmDown("the peer keeps sending, and does not read", "bad_request");
    } catch (error) {
      if (!(error instanceof ConnectionError)) throw error;
      if (!this.closed) this.onConnectionError(error);
    }
    if (this.#reader.insideHead && !this.closed) this.#headTimer ??= this.#startHeadTimer();
  }

  #startHeadTimer(): NodeJS.Timeout {
    const { headTimeoutMs } = this.limits;
    const message = `a header block was not finished in ${headTimeoutMs} ms (headTimeout)`;
    return setTimeout(() => this.onConnectionError(calmDown(message, "head_timeout")), headTimeoutMs);
  }

  #stopHeadTimer(): void {
    clearTimeout(this.#headTimer);
    this.#headTimer = undefined;
  }

  #drained(): void {
    this.writer.backlog = 0;
    this.#pump();
  }

  /** Gives each waiting stream a turn. One that still waits goes to the back, so that none starves. */
  #pump(): void {
    let turns = this.waiting.size;
    for (const stream of this.waiting) {
      if (turns-- === 0 || this.channel.full || this.sendWindow === 0) return;
      stream.pump();
      if (this.waiting.delete(stream)) this.waiting.add(stream);
    }
  }

  #onTrailers(stream: Stream, block: HeaderBlock): void {
    const trailers = new Trailers(block.fields, block.byteLength);
    if (block.oversized) this.fail(stream, ErrorCode.ENHANCE_YOUR_CALM, this.tooLarge("the trailers"), "oversized");
    else if (trailers.fault !== undefined) this.fail(stream, ErrorCode.PROTOCOL_ERROR, trailers.fault);
    else if (this.#checkLength(stream, true)) {
      stream.remoteEnded = true;
      stream.listener.onTrailers(stream, trailers);
      stream.closeIfDone();
    }
  }

  protected tooLarge(what: string): string {
    return `${what} take more than ${this.limits.maxHeadBytes} bytes; MeshConfig's sidecar.limits.maxHeadBytes raises the limit`;
  }

  #checkLength(stream: Stream, ended: boolean): boolean {
    const { declaredLength, received } = stream;
    if (declaredLength < 0 || (ended ? received === declaredLength : received <= declaredLength)) return true;
    this.fail(stream, ErrorCode.PROTOCOL_ERROR, `the body is not the ${declaredLength} bytes that content-length says`);
    return false;
  }
}

export interface HeaderBlock {
  fields: Field[];
  byteLength: number;
  /** Past the limit: some fields are missing. */
  oversized: boolean;
}

function windowOverflow(): ConnectionError {
  return new ConnectionError(ErrorCode.FLOW_CONTROL_ERROR, "a window grew past 2^31-1");
}
