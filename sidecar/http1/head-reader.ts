// Finds a message head in bytes that may be split anywhere, and checks its syntax (RFC 9112 §2 to §5).

/** What is wrong with a message, in words fit for its sender. */
export class MalformedError extends Error {}
export class HeadTooLargeError extends MalformedError {}
/** Its sender speaks some other protocol, and could not read an HTTP answer. */
export class NotHttpError extends MalformedError {}

/**
 * Requests are held to the letter, since what they say decides policy and where the next one begins. A response is
 * judged by its client, so only what would leave its framing in doubt is refused.
 */
export type HeadKind = "request" | "response" | "request-trailers" | "response-trailers";

const [TAB, LF, CR, SPACE, COLON] = [9, 10, 13, 32, 58];
const INCOMPLETE = -1;

const TOKEN = new Uint8Array(256);
for (const character of "!#$%&'*+-.^_`|~0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ") {
  TOKEN[character.charCodeAt(0)] = 1;
}
const MIXED_LINE_ENDS = "some lines end in LF alone; end them all in CR LF";
const FRAMING = /^\s*(content-length|transfer-encoding)/i;

export class HeadReader {
  /** The last whole head, one character a byte. Whoever takes it clears it. */
  text: string | undefined = undefined;
  /** Four offsets into `text` for each field: its start, its colon, its value's start and its value's end. */
  fields: number[] = [];

  readonly #strict: boolean;
  readonly #hasStartLine: boolean;
  /** A head that came in pieces, and how far its whole lines reach. */
  #partial: Buffer | undefined = undefined;
  #partialLength = 0;
  #parsed = 0;
  /** A request's lines all end in LF alone, as from netcat. A mix is refused: servers disagree on where its lines end. */
  #bareLf = false;

  constructor(kind: HeadKind) {
    this.#strict = kind.startsWith("request");
    this.#hasStartLine = !kind.endsWith("trailers");
  }

  get started(): boolean {
    return this.#partial !== undefined;
  }

  /** Returns how far it read: to the head's end, in which case `text` is set, or to `end`. */
  read(buffer: Buffer, start: number, end: number, maxBytes: number): number {
    if (this.#partial) return this.#readMore(buffer, start, end, maxBytes);
    let from = start;
    // RFC 9112 §2.2: old clients send an empty line after a body.
    if (this.#hasStartLine) while (from < end && (buffer[from] === CR || buffer[from] === LF)) from++;
    if (from === end) return end;
    this.fields = [];
    this.#parsed = 0;
    const headEnd = this.#parse(buffer, from, Math.min(end, from + maxBytes));
    if (headEnd !== INCOMPLETE) return headEnd;
    this.#keep(buffer, from, end, maxBytes);
    return end;
  }

  #readMore(buffer: Buffer, start: number, end: number, maxBytes: number): number {
    const before = this.#partialLength;
    const fits = Math.min(end, start + Math.max(0, maxBytes - before));
    this.#keep(buffer, start, fits, maxBytes);
    // Only a line's end can change the outcome, which keeps a head that drips in linear.
    const hasLineEnd = buffer.subarray(start, fits).includes(LF);
    const headEnd = hasLineEnd ? this.#parse(this.#partial!, 0, this.#partialLength) : INCOMPLETE;
    if (headEnd === INCOMPLETE) {
      this.#keep(buffer, fits, end, maxBytes);
      return end;
    }
    this.#partial = undefined;
    this.#partialLength = 0;
    return start + headEnd - before;
  }

  #keep(buffer: Buffer, start: number, end: number, maxBytes: number): void {
    const length = this.#partialLength + end - start;
    if (length > maxBytes) throw new HeadTooLargeError(`the head is larger than ${maxBytes} bytes`);
    if (!this.#partial || length > this.#partial.length) {
      const larger = Buffer.allocUnsafeSlow(Math.min(maxBytes, Math.max(512, length * 2)));
      this.#partial?.copy(larger, 0, 0, this.#partialLength);
      this.#partial = larger;
    }
    buffer.copy(this.#partial, this.#partialLength, start, end);
    this.#partialLength = length;
  }

  /** Goes on from the last whole line of the head that begins at `base`. */
  #parse(bytes: Buffer, base: number, end: number): number {
    let line = base + this.#parsed;
    while (line < end) {
      let next: number;
      if (line === base && this.#hasStartLine) {
        next = this.#strict ? requestLine(bytes, line, end) : lineEnd(bytes, line, end);
        this.#bareLf = this.#strict && next !== INCOMPLETE && bytes[next - 2] !== CR;
      } else if (bytes[line] === CR && line + 1 < end && bytes[line + 1] === LF) {
        if (this.#bareLf) throw new MalformedError(MIXED_LINE_ENDS);
        return this.#complete(bytes, base, line + 2);
      } else if (bytes[line] === LF && (this.#bareLf || !this.#strict)) {
        return this.#complete(bytes, base, line + 1);
      } else {
        next = this.#field(bytes, base, line, end);
      }
      if (next === INCOMPLETE) break;
      line = next;
    }
    this.#parsed = line - base;
    return INCOMPLETE;
  }

  #complete(bytes: Buffer, base: number, end: number): number {
    this.text = bytes.toString("latin1", base, end);
    return end;
  }

  #field(bytes: Buffer, base: number, line: number, end: number): number {
    let at = line;
    while (at < end && TOKEN[bytes[at]!] === 1) at++;
    if (at === end) return INCOMPLETE;
    if (bytes[at] !== COLON || at === line) return this.#oddLine(bytes, base, line, end);
    const colon = at++;
    while (at < end && (bytes[at] === SPACE || bytes[at] === TAB)) at++;
    const value = at;
    for (; at < end; at++) {
      const byte = bytes[at]!;
      if (byte <= CR && (byte === CR || byte === LF || byte === 0)) break;
    }
    let next = at + 2;
    if (next > end || bytes[at] !== CR || bytes[at + 1] !== LF) {
      next = lineEnd(bytes, at, end);
      if (next === INCOMPLETE) return next;
      if (bytes[at] !== LF) throw new MalformedError("a header's value holds a NUL or a lone carriage return");
    }
    if (this.#strict && this.#bareLf !== (bytes[at] === LF)) throw new MalformedError(MIXED_LINE_ENDS);
    while (at > value && (bytes[at - 1] === SPACE || bytes[at - 1] === TAB)) at--;
    this.fields.push(line - base, colon - base, value - base, at - base);
    return next;
  }

  /** A line that is no `name: value`. */
  #oddLine(bytes: Buffer, base: number, line: number, end: number): number {
    const next = lineEnd(bytes, line, end);
    if (next === INCOMPLETE) return next;
    const folded = bytes[line] === SPACE || bytes[line] === TAB;
    if (this.#strict) {
      if (bytes[line] === LF) throw new MalformedError(MIXED_LINE_ENDS);
      throw new MalformedError(folded ? "a header is folded over two lines" : "a header's name is not a token");
    }
    const previous = base + (this.fields.at(-4) ?? 0);
    const subject = folded ? bytes.toString("latin1", previous, previous + 20) : "";
    if (FRAMING.test(subject) || FRAMING.test(bytes.toString("latin1", line, next))) {
      throw new MalformedError("a header that gives the body's length is malformed");
    }
    return next;
  }
}

function lineEnd(bytes: Buffer, from: number, end: number): number {
  for (let at = from; at < end; at++) if (bytes[at] === LF) return at + 1;
  return INCOMPLETE;
}

const VERSION = Buffer.from(" HTTP/1.");

function requestLine(bytes: Buffer, line: number, end: number): number {
  let at = line;
  while (at < end && TOKEN[bytes[at]!] === 1) at++;
  let valid = at > line && bytes[at] === SPACE;
  const target = ++at;
  while (at < end && bytes[at]! > SPACE && bytes[at] !== 0x7f) at++;
  const minor = at + VERSION.length;
  const next = bytes[minor + 1] === CR ? minor + 3 : minor + 2;
  valid &&= at > target && next <= end;
  for (let index = 0; valid && index < VERSION.length; index++) valid = bytes[at + index] === VERSION[index];
  if (valid && (bytes[minor]! | 1) === 0x31 && bytes[next - 1] === LF) return next;
  const after = lineEnd(bytes, line, end);
  if (after === INCOMPLETE) return INCOMPLETE;
  const meantAsHttp = /^(GET|HEAD|POST|PUT|DELETE|OPTIONS|PATCH)\b|HTTP/i.test(bytes.toString("latin1", line, after));
  throw new (meantAsHttp ? MalformedError : NotHttpError)("the first line is not `METHOD target HTTP/1.1`");
}
