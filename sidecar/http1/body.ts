// Follows a body's framing to its end, and passes it on as it came (RFC 9112 §6 and §7.1).
import { Fields } from "./fields.ts";
import { HeadReader, MalformedError } from "./head-reader.ts";
import { CHUNKED, CLIENT_CERT, UNTIL_CLOSE } from "./heads.ts";

export interface BodySink {
  write(buffer: Buffer, start: number, end: number): void;
  writeText(text: string): void;
}

const [TAB, LF, CR, SPACE, SEMICOLON] = [9, 10, 13, 32, 59];
const MAX_CHUNK_LINE = 16 * 1024;

/** Named for what comes next. */
type Expect = "data" | "size" | "size-end" | "extension" | "size-lf" | "data-cr" | "data-lf" | "trailers" | "nothing";

export class Body {
  /** Bytes of content so far, framing aside. */
  bytes = 0;
  trailers: Fields | undefined = undefined;

  readonly #isRequest: boolean;
  readonly #chunked: boolean;
  readonly #maxTrailerBytes: number;
  #expect: Expect;
  /** Of the body, or of the present chunk. */
  #remaining: number;
  #lineLength = 0;
  #trailerReader: HeadReader | undefined = undefined;

  constructor(length: number, isRequest: boolean, maxTrailerBytes: number) {
    this.#isRequest = isRequest;
    this.#chunked = length === CHUNKED;
    this.#maxTrailerBytes = maxTrailerBytes;
    this.#expect = this.#chunked ? "size" : length === 0 ? "nothing" : "data";
    this.#remaining = length === UNTIL_CLOSE ? Number.POSITIVE_INFINITY : Math.max(0, length);
  }

  get done(): boolean {
    return this.#expect === "nothing";
  }

  /** Returns how far the body reached. If these bytes break its framing, none of them is passed on. */
  forward(buffer: Buffer, start: number, end: number, sink: BodySink): number {
    let at = start;
    while (at < end && this.#expect !== "nothing" && this.#expect !== "trailers") {
      if (this.#expect !== "data") {
        this.#framingByte(buffer[at++]!);
        continue;
      }
      const length = Math.min(this.#remaining, end - at);
      at += length;
      this.bytes += length;
      this.#remaining -= length;
      if (this.#remaining === 0) this.#expect = this.#chunked ? "data-cr" : "nothing";
    }
    const chunksEnd = at;
    if (this.#expect === "trailers" && at < end) at = this.#readTrailers(buffer, at, end);
    if (chunksEnd > start) sink.write(buffer, start, chunksEnd);
    if (this.trailers && at > chunksEnd) {
      sink.writeText(this.#isRequest ? this.trailers.rewritten([CLIENT_CERT], "") : this.trailers.text);
    }
    return at;
  }

  #readTrailers(buffer: Buffer, start: number, end: number): number {
    this.#trailerReader ??= new HeadReader(this.#isRequest ? "request-trailers" : "response-trailers");
    const reader = this.#trailerReader;
    const at = reader.read(buffer, start, end, this.#maxTrailerBytes);
    if (reader.text !== undefined) {
      this.trailers = new Fields(reader.text, reader.fields);
      this.#expect = "nothing";
    }
    return at;
  }

  #framingByte(byte: number): void {
    if (++this.#lineLength > MAX_CHUNK_LINE) throw new MalformedError("a chunk's size line is too long");
    switch (this.#expect) {
      case "size":
        this.#sizeByte(byte);
        break;
      case "size-end":
        this.#afterSize(byte);
        break;
      case "extension":
        if (byte === CR) this.#expect = "size-lf";
        else if (byte < SPACE && byte !== TAB) throw new MalformedError("a chunk extension holds a control character");
        break;
      case "size-lf":
        this.#require(byte === LF, this.#remaining === 0 ? "trailers" : "data");
        break;
      case "data-cr":
        this.#require(byte === CR, "data-lf");
        break;
      default:
        this.#require(byte === LF, "size");
    }
  }

  #sizeByte(byte: number): void {
    const letter = (byte | 32) - 87;
    const digit = byte >= 48 && byte <= 57 ? byte - 48 : byte >= 65 && letter >= 10 && letter <= 15 ? letter : -1;
    if (digit >= 0) {
      this.#remaining = this.#remaining * 16 + digit;
      if (this.#remaining > Number.MAX_SAFE_INTEGER) throw new MalformedError("a chunk's size is too large");
    } else if (this.#lineLength === 1) {
      throw new MalformedError("a chunk does not begin with its size in hexadecimal");
    } else {
      this.#afterSize(byte);
    }
  }

  #afterSize(byte: number): void {
    if (byte === CR) this.#expect = "size-lf";
    else if (byte === SEMICOLON) this.#expect = "extension";
    else if (byte === SPACE || byte === TAB) this.#expect = "size-end";
    else throw new MalformedError("a chunk's size is not hexadecimal, or its line does not end in CR LF");
  }

  #require(found: boolean, next: Expect): void {
    if (!found) throw new MalformedError("a chunk is not as long as its size says, or does not end in CR LF");
    this.#expect = next;
    this.#lineLength = 0;
  }
}
