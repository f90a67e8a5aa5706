// A frame is a kind byte, a 32-bit length, and that many bytes: JSON, deflated JSON, or nothing for a heartbeat.
import { deflateRawSync, inflateRawSync } from "node:zlib";

const HEADER_BYTES = 5;
const HEARTBEAT = 0;
const JSON_TEXT = 1;
const DEFLATED_JSON = 2;

/** Below this, deflating costs more than sending. */
const DEFLATE_FROM_BYTES = 16 * 1024;

export const HEARTBEAT_FRAME: Buffer = frame(HEARTBEAT, Buffer.alloc(0));

export class FrameError extends Error {
  override readonly name = "FrameError";
}

export function encodeFrame(json: string): Buffer {
  const body = Buffer.from(json);
  if (body.length < DEFLATE_FROM_BYTES) return frame(JSON_TEXT, body);
  return frame(DEFLATED_JSON, deflateRawSync(body, { level: 1 }));
}

function frame(kind: number, body: Buffer): Buffer {
  const bytes = Buffer.allocUnsafe(HEADER_BYTES + body.length);
  bytes[0] = kind;
  bytes.writeUInt32BE(body.length, 1);
  body.copy(bytes, HEADER_BYTES);
  return bytes;
}

export class FrameReader {
  readonly #maxBytes: number;
  #chunks: Buffer[] = [];
  #length = 0;
  #needed = HEADER_BYTES;

  constructor(maxBytes: number) {
    this.#maxBytes = maxBytes;
  }

  /** The messages that these bytes complete. Throws a FrameError as soon as a header or a body is at fault. */
  *read(chunk: Buffer): Generator<{ type: string }> {
    this.#chunks.push(chunk);
    this.#length += chunk.length;
    while (this.#length >= this.#needed) {
      const bytes = this.#chunks.length === 1 ? this.#chunks[0]! : Buffer.concat(this.#chunks);
      const kind = bytes[0]!;
      const size = bytes.readUInt32BE(1);
      if (kind > DEFLATED_JSON) throw new FrameError("the peer does not speak Postern's control protocol");
      if (size > this.#maxBytes) throw this.#tooLarge();
      const end = HEADER_BYTES + size;
      const complete = bytes.length >= end;
      const rest = complete ? bytes.subarray(end) : bytes;
      this.#chunks = rest.length > 0 ? [rest] : [];
      this.#length = rest.length;
      this.#needed = complete ? HEADER_BYTES : end;
      if (complete && kind !== HEARTBEAT) yield this.#parse(kind, bytes.subarray(HEADER_BYTES, end));
    }
  }

  #parse(kind: number, body: Buffer): { type: string } {
    let message: { type?: unknown } | null;
    try {
      const text = kind === DEFLATED_JSON ? inflateRawSync(body, { maxOutputLength: this.#maxBytes }) : body;
      message = JSON.parse(text.toString());
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code === "ERR_BUFFER_TOO_LARGE") throw this.#tooLarge();
      // The parser's own message quotes its input, which may hold a token.
      throw new FrameError("a message is not valid JSON");
    }
    if (typeof message?.type !== "string") throw new FrameError("a message has no type");
    return message as { type: string };
  }

  #tooLarge(): FrameError {
    return new FrameError(`a message is over the limit of ${this.#maxBytes} bytes`);
  }
}
