import type { ProxyLimits } from "../../shared/protocol/config.ts";
import { ConnectionError, calmDown, ErrorCode, protocolError } from "./errors.ts";
import {
  Flag,
  FRAME_HEADER_BYTES,
  FrameType,
  MAX_FRAME_BYTES,
  PREFACE,
  parseSettings,
  readUint31,
  type Settings,
} from "./frames.ts";

/** Bytes are lent for the length of the call. */
export interface FrameHandler {
  /** A DATA frame begins. Its `length`, padding included, counts against the windows. */
  onDataFrame(streamId: number, length: number, padding: number): void;
  /** Content of that frame, as it arrives. Called at least once a frame; `endStream` comes with its last byte. */
  onData(bytes: Buffer, start: number, end: number, endStream: boolean): void;
  /** A whole block, its CONTINUATION frames joined. */
  onHeaderBlock(streamId: number, bytes: Buffer, start: number, end: number, endStream: boolean): void;
  onReset(streamId: number, code: number): void;
  onSettings(settings: Settings): void;
  onPing(payload: Buffer, ack: boolean): void;
  onGoAway(lastStreamId: number, code: number, debug: string): void;
  onWindowUpdate(streamId: number, increment: number): void;
}

export type ReaderLimits = Pick<ProxyLimits, "maxHeadBytes" | "maxContinuationFrames">;

/** A block up to this many times the head limit is still decoded, so that only its own stream is refused. */
const OVERSIZE_TOLERANCE = 4;
const PRIORITY_BYTES = 5;

type Expecting = "preface" | "header" | "payload" | "pad length" | "content" | "padding" | "nothing";

/** Turns bytes into checked frames, however they are split. It throws ConnectionError, and is then of no more use. */
export class FrameReader {
  readonly #handler: FrameHandler;
  readonly #limits: ReaderLimits;
  #expecting: Expecting;
  #sawSettings = false;

  #type = 0;
  #flags = 0;
  #streamId = 0;
  #length = 0;
  /** Of a DATA frame: the content and the padding that are still to come. */
  #content = 0;
  #padding = 0;

  /** The first part of a preface, frame header or payload that was split. */
  #partial: Buffer | undefined;
  #partialLength = 0;
  #block: { streamId: number; endStream: boolean; fragments: Buffer[]; bytes: number } | undefined;

  constructor(handler: FrameHandler, limits: ReaderLimits, expectPreface: boolean) {
    this.#handler = handler;
    this.#limits = limits;
    this.#expecting = expectPreface ? "preface" : "header";
  }

  /** Whether a header block has begun and not ended. */
  get insideHead(): boolean {
    return this.#block !== undefined || (this.#expecting === "payload" && this.#type === FrameType.HEADERS);
  }

  /** Drops all further input, the rest of the current `read` included. */
  stop(): void {
    this.#expecting = "nothing";
  }

  read(bytes: Buffer, start: number, end: number): void {
    let at = start;
    while (at < end) {
      switch (this.#expecting) {
        case "header":
          at = this.#gather(bytes, at, end, FRAME_HEADER_BYTES);
          break;
        case "payload":
          at = this.#gather(bytes, at, end, this.#length);
          break;
        case "content":
          at = this.#readContent(bytes, at, end);
          break;
        case "pad length":
          this.#beginData(bytes[at++]!, 1);
          break;
        case "padding":
          at = this.#skipPadding(at, end);
          break;
        case "preface":
          if (bytes[at++] !== PREFACE[this.#length++]) throw protocolError("the connection preface is wrong");
          if (this.#length === PREFACE.length) this.#expecting = "header";
          break;
        case "nothing":
          return;
      }
    }
  }

  /** Reads the next `size` bytes as one piece: in place when they are all there, and from a copy otherwise. */
  #gather(bytes: Buffer, at: number, end: number, size: number): number {
    if (this.#partial === undefined && end - at >= size) {
      this.#readPiece(bytes, at);
      return at + size;
    }
    const partial = this.#partial ?? Buffer.allocUnsafe(size);
    const taken = bytes.copy(partial, this.#partialLength, at, Math.min(end, at + size - this.#partialLength));
    this.#partial = partial;
    this.#partialLength += taken;
    if (this.#partialLength === size) {
      this.#partial = undefined;
      this.#partialLength = 0;
      this.#readPiece(partial, 0);
    }
    return at + taken;
  }

  #readPiece(bytes: Buffer, at: number): void {
    if (this.#expecting === "header") this.#readHeader(bytes, at);
    else this.#readPayload(bytes, at, at + this.#length);
  }

  #readHeader(bytes: Buffer, at: number): void {
    this.#length = (bytes[at]! << 16) | (bytes[at + 1]! << 8) | bytes[at + 2]!;
    this.#type = bytes[at + 3]!;
    this.#flags = bytes[at + 4]!;
    this.#streamId = readUint31(bytes, at + 5);
    if (!this.#sawSettings && this.#type !== FrameType.SETTINGS) {
      throw protocolError("the first frame is not SETTINGS, so the peer does not seem to speak HTTP/2");
    }
    this.#sawSettings = true;
    if (this.#length > MAX_FRAME_BYTES) throw this.#wrongSize();
    if (this.#type === FrameType.CONTINUATION ? this.#block?.streamId !== this.#streamId : this.#block !== undefined) {
      throw protocolError("a header block must be continued at once, on its own stream, and only while unfinished");
    }

    if (this.#type !== FrameType.DATA) {
      this.#expecting = "payload";
      if (this.#length === 0) this.#readPayload(bytes, at, at);
      return;
    }
    this.#requireStream(true);
    if ((this.#flags & Flag.PADDED) === 0) this.#beginData(0, 0);
    else if (this.#length === 0) throw this.#wrongSize();
    else this.#expecting = "pad length";
  }

  #beginData(padding: number, padLengthBytes: number): void {
    this.#padding = padding;
    this.#content = this.#length - padLengthBytes - padding;
    if (this.#content < 0) throw protocolError("a DATA frame has more padding than payload");
    this.#expecting = "content";
    this.#handler.onDataFrame(this.#streamId, this.#length, padding + padLengthBytes);
    if (this.#content === 0 && this.#expecting === "content") this.#readContent(PREFACE, 0, 0);
  }

  #readContent(bytes: Buffer, at: number, end: number): number {
    const stop = Math.min(end, at + this.#content);
    this.#content -= stop - at;
    if (this.#content === 0) this.#expecting = this.#padding > 0 ? "padding" : "header";
    this.#handler.onData(bytes, at, stop, this.#content === 0 && (this.#flags & Flag.END_STREAM) !== 0);
    return stop;
  }

  #skipPadding(at: number, end: number): number {
    const skipped = Math.min(end - at, this.#padding);
    this.#padding -= skipped;
    if (this.#padding === 0) this.#expecting = "header";
    return at + skipped;
  }

  #readPayload(bytes: Buffer, start: number, end: number): void {
    this.#expecting = "header";
    switch (this.#type) {
      case FrameType.HEADERS:
        this.#readHeaders(bytes, start, end);
        break;
      case FrameType.CONTINUATION:
        this.#continueBlock(bytes, start, end);
        break;
      case FrameType.WINDOW_UPDATE:
        this.#requireSize(this.#length === 4);
        this.#handler.onWindowUpdate(this.#streamId, readUint31(bytes, start));
        break;
      case FrameType.RST_STREAM:
        this.#requireStream(true);
        this.#requireSize(this.#length === 4);
        this.#handler.onReset(this.#streamId, bytes.readUInt32BE(start));
        break;
      case FrameType.PRIORITY:
        this.#requireStream(true);
        this.#requireSize(this.#length === PRIORITY_BYTES);
        this.#checkPriority(bytes, start);
        break;
      case FrameType.SETTINGS:
        this.#readSettings(bytes, start, end);
        break;
      case FrameType.PING:
        this.#requireStream(false);
        this.#requireSize(this.#length === 8);
        this.#handler.onPing(bytes.subarray(start, end), (this.#flags & Flag.ACK) !== 0);
        break;
      case FrameType.GOAWAY: {
        this.#requireStream(false);
        this.#requireSize(this.#length >= 8);
        const debug = bytes.toString("latin1", start + 8, Math.min(end, start + 264));
        this.#handler.onGoAway(readUint31(bytes, start), bytes.readUInt32BE(start + 4), debug);
        break;
      }
      case FrameType.PUSH_PROMISE:
        throw protocolError("PUSH_PROMISE was not enabled");
    }
  }

  #readHeaders(bytes: Buffer, start: number, end: number): void {
    this.#requireStream(true);
    const padded = (this.#flags & Flag.PADDED) !== 0;
    const prioritised = (this.#flags & Flag.PRIORITY) !== 0;
    const from = start + (padded ? 1 : 0) + (prioritised ? PRIORITY_BYTES : 0);
    this.#requireSize(from <= end);
    const to = padded ? end - bytes[start]! : end;
    if (to < from) throw protocolError("a HEADERS frame has more padding than payload");
    if (prioritised) this.#checkPriority(bytes, from - PRIORITY_BYTES);

    const endStream = (this.#flags & Flag.END_STREAM) !== 0;
    if ((this.#flags & Flag.END_HEADERS) !== 0) {
      this.#handler.onHeaderBlock(this.#streamId, bytes, from, to, endStream);
      return;
    }
    this.#block = { streamId: this.#streamId, endStream, fragments: [], bytes: 0 };
    this.#continueBlock(bytes, from, to);
  }

  #continueBlock(bytes: Buffer, start: number, end: number): void {
    const block = this.#block!;
    const { maxContinuationFrames, maxHeadBytes } = this.#limits;
    block.bytes += end - start;
    if (block.fragments.length > maxContinuationFrames) {
      throw calmDown(
        `a header block has more than ${maxContinuationFrames} CONTINUATION frames (maxContinuationFrames)`,
        "head_too_large",
      );
    }
    if (block.bytes > maxHeadBytes * OVERSIZE_TOLERANCE) {
      throw calmDown(`a header block is far larger than ${maxHeadBytes} bytes (maxHeadBytes)`, "head_too_large");
    }
    block.fragments.push(Buffer.copyBytesFrom(bytes, start, end - start));
    if ((this.#flags & Flag.END_HEADERS) === 0) return;
    this.#block = undefined;
    this.#handler.onHeaderBlock(block.streamId, Buffer.concat(block.fragments), 0, block.bytes, block.endStream);
  }

  #readSettings(bytes: Buffer, start: number, end: number): void {
    this.#requireStream(false);
    const ack = (this.#flags & Flag.ACK) !== 0;
    this.#requireSize(ack ? this.#length === 0 : this.#length % 6 === 0);
    if (!ack) this.#handler.onSettings(parseSettings(bytes, start, end));
  }

  /** RFC 9113 §5.3.2 gives up these priorities, so they are only checked. */
  #checkPriority(bytes: Buffer, at: number): void {
    if (readUint31(bytes, at) === this.#streamId) throw protocolError("a stream depends on itself");
  }

  #requireStream(wanted: boolean): void {
    if ((this.#streamId !== 0) === wanted) return;
    throw protocolError(`a ${this.#typeName()} frame cannot be on stream ${this.#streamId}`);
  }

  #requireSize(right: boolean): void {
    if (!right) throw this.#wrongSize();
  }

  #wrongSize(): ConnectionError {
    return new ConnectionError(
      ErrorCode.FRAME_SIZE_ERROR,
      `a ${this.#typeName()} frame cannot be ${this.#length} bytes`,
    );
  }

  #typeName(): string {
    return Object.keys(FrameType)[this.#type] ?? `type ${this.#type}`;
  }
}
