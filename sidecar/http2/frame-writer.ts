import type { Channel } from "../net/channel.ts";
import { Flag, FRAME_HEADER_BYTES, FrameType, MAX_FRAME_BYTES, type Settings, writeFrameHeader } from "./frames.ts";
import { encodedBound, HpackEncoder } from "./hpack/encoder.ts";
import type { Field } from "./hpack/field.ts";

/** Shared by all connections: a frame is built here and copied out before the next begins. */
const scratch = Buffer.allocUnsafeSlow(FRAME_HEADER_BYTES + MAX_FRAME_BYTES);
const PAYLOAD = FRAME_HEADER_BYTES;

/** Puts frames on a channel, which gathers them until the end of the turn. */
export class FrameWriter {
  readonly encoder: HpackEncoder = new HpackEncoder();
  /** Bytes that no window holds back, written since the channel became full. Its owner zeroes this on drain. */
  backlog = 0;
  readonly #channel: Channel;

  constructor(channel: Channel) {
    this.#channel = channel;
  }

  data(streamId: number, bytes: Buffer, start: number, end: number, endStream: boolean): void {
    writeFrameHeader(scratch, 0, end - start, FrameType.DATA, endStream ? Flag.END_STREAM : 0, streamId);
    this.#channel.write(scratch, 0, FRAME_HEADER_BYTES);
    this.#channel.write(bytes, start, end);
  }

  headers(streamId: number, fields: readonly Field[], endStream: boolean): void {
    let flags = endStream ? Flag.END_STREAM : 0;
    const bound = encodedBound(fields);
    if (bound <= MAX_FRAME_BYTES) {
      this.#send(FrameType.HEADERS, flags | Flag.END_HEADERS, streamId, this.encoder.encode(fields, scratch, PAYLOAD));
      return;
    }
    const block = Buffer.allocUnsafe(bound);
    const length = this.encoder.encode(fields, block, 0);
    for (let at = 0; at < length; flags = 0) {
      const type = at === 0 ? FrameType.HEADERS : FrameType.CONTINUATION;
      const copied = block.copy(scratch, PAYLOAD, at, length);
      at += copied;
      this.#send(type, at === length ? flags | Flag.END_HEADERS : flags, streamId, PAYLOAD + copied);
    }
  }

  reset(streamId: number, code: number): void {
    this.#send(FrameType.RST_STREAM, 0, streamId, scratch.writeUInt32BE(code, PAYLOAD));
  }

  windowUpdate(streamId: number, increment: number): void {
    this.#send(FrameType.WINDOW_UPDATE, 0, streamId, scratch.writeUInt32BE(increment, PAYLOAD));
  }

  settings(settings: Settings): void {
    let end = PAYLOAD;
    for (const [id, value] of settings) end = scratch.writeUInt32BE(value, scratch.writeUInt16BE(id, end));
    this.#send(FrameType.SETTINGS, 0, 0, end);
  }

  settingsAck(): void {
    this.#send(FrameType.SETTINGS, Flag.ACK, 0, PAYLOAD);
  }

  ping(payload: Buffer, ack: boolean): void {
    this.#send(FrameType.PING, ack ? Flag.ACK : 0, 0, PAYLOAD + payload.copy(scratch, PAYLOAD));
  }

  goAway(lastStreamId: number, code: number, debug: string): void {
    const at = scratch.writeUInt32BE(code, scratch.writeUInt32BE(lastStreamId, PAYLOAD));
    this.#send(FrameType.GOAWAY, 0, 0, at + scratch.write(debug, at, "latin1"));
  }

  #send(type: number, flags: number, streamId: number, end: number): void {
    writeFrameHeader(scratch, 0, end - PAYLOAD, type, flags, streamId);
    if (this.#channel.full) this.backlog += end;
    this.#channel.write(scratch, 0, end);
  }
}
