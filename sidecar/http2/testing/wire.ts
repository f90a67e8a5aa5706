// Frames built by hand, for what no well-behaved peer sends.
import { Flag, FRAME_HEADER_BYTES, FrameType, writeFrameHeader } from "../frames.ts";
import { encodedBound, HpackEncoder } from "../hpack/encoder.ts";
import { Field } from "../hpack/field.ts";

export function frame(
  type: number,
  flags: number,
  streamId: number,
  ...parts: (Uint8Array | number[] | string)[]
): Buffer {
  const bytes = Buffer.concat([Buffer.alloc(FRAME_HEADER_BYTES), ...parts.map((part) => Buffer.from(part))]);
  writeFrameHeader(bytes, 0, bytes.length - FRAME_HEADER_BYTES, type, flags, streamId);
  return bytes;
}

export function uint32(value: number): Buffer {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32BE(value);
  return bytes;
}

export function settings(...pairs: [number, number][]): Buffer {
  return frame(FrameType.SETTINGS, 0, 0, ...pairs.flatMap(([id, value]) => [[id >> 8, id & 0xff], uint32(value)]));
}

/** A header block that leaves the dynamic table alone. */
export function block(headers: Record<string, string>): Buffer {
  const fields = Object.entries(headers).map(([name, value]) => new Field(name, value, "literal"));
  const out = Buffer.alloc(encodedBound(fields));
  return out.subarray(0, new HpackEncoder().encode(fields, out, 0));
}

export function head(id: number, headers: Record<string, string>, endStream = true): Buffer {
  return frame(FrameType.HEADERS, Flag.END_HEADERS | (endStream ? Flag.END_STREAM : 0), id, block(headers));
}

export const GET: Record<string, string> = { ":method": "GET", ":scheme": "http", ":path": "/", ":authority": "api" };
