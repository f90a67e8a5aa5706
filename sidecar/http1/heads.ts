// What a request's or a response's head says of its body and its connection (RFC 9112 §6 and §9).
import type { RequestHeaders } from "../exchange/exchange.ts";
import { FIELD, Fields } from "./fields.ts";
import { MalformedError } from "./head-reader.ts";
import { HOP } from "./hop.ts";

/** A body's length is a count of bytes, or one of these. */
export const CHUNKED = -1;
export const UNTIL_CLOSE = -2;

export const CLIENT_CERT = "x-forwarded-client-cert";

abstract class Head extends Fields {
  isHttp10 = false;
  /** The value of the header by which sidecars manage the connection between them. */
  hop: string | undefined = undefined;
  /** Some field's name is as long as `x-forwarded-client-cert`. */
  mayClaimIdentity = false;
  upgrade: string | undefined = undefined;
  protected contentLength: string | undefined = undefined;
  protected transferEncoding: string | undefined = undefined;
  protected connection: string | undefined = undefined;
  protected hosts = 0;

  constructor(text: string, fields: number[]) {
    super(text, fields);
    for (let field = 0; field < fields.length; field += FIELD) {
      switch (this.nameLength(field)) {
        case 4:
          if (this.isNamed(field, "host")) this.hosts++;
          break;
        case 7:
          if (this.isNamed(field, "upgrade")) this.upgrade = this.#join(this.upgrade, field);
          break;
        case 10:
          if (this.isNamed(field, "connection")) this.connection = this.#join(this.connection, field);
          break;
        case 11:
          if (this.isNamed(field, HOP)) this.hop = this.valueAt(field);
          break;
        case 14:
          if (this.isNamed(field, "content-length")) this.contentLength = this.#join(this.contentLength, field);
          break;
        case 17:
          if (this.isNamed(field, "transfer-encoding")) {
            this.transferEncoding = this.#join(this.transferEncoding, field);
          }
          break;
        case 23:
          this.mayClaimIdentity = true;
          break;
      }
    }
  }

  /** Whether its sender means to use the connection again, given what the version on the other side assumes. */
  keepsAlive(assumed: boolean): boolean {
    const { connection } = this;
    if (connection === undefined) return assumed && !this.isHttp10;
    if (connection === "keep-alive") return true;
    if (connection === "close" || /(^|,)\s*close\s*(,|$)/i.test(connection)) return false;
    return (assumed && !this.isHttp10) || /(^|,)\s*keep-alive\s*(,|$)/i.test(connection);
  }

  #join(earlier: string | undefined, field: number): string {
    return earlier === undefined ? this.valueAt(field) : `${earlier},${this.valueAt(field)}`;
  }
}

const ENDS_CHUNKED = /(^|,[ \t]*)chunked$/i;
const KNOWN_CODINGS = /^((x-)?(gzip|compress|deflate)[ \t]*,[ \t]*)*chunked$/i;

export class RequestHead extends Head implements RequestHeaders {
  readonly method: string;
  readonly bodyLength: number;
  readonly #targetEnd: number;

  constructor(text: string, fields: number[]) {
    super(text, fields);
    const methodEnd = text.indexOf(" ");
    this.method = text.startsWith("GET ") ? "GET" : text.slice(0, methodEnd);
    this.#targetEnd = text.indexOf(" ", methodEnd + 1);
    this.isHttp10 = text.charCodeAt(this.#targetEnd + 8) === 0x30;
    if (this.hosts > 1) throw new MalformedError("the request has more than one Host");
    this.bodyLength = this.#findBodyLength();
  }

  /** An absolute target gives its path, as the app will take it. */
  get path(): string {
    const target = this.#target;
    if (target.charCodeAt(0) === 0x2f) return target;
    const rest = ABSOLUTE.exec(target)?.[2];
    return rest === undefined ? target : rest.startsWith("/") ? rest : `/${rest}`;
  }

  /** RFC 9112 §3.2.2: an absolute target overrides Host. */
  get authority(): string | undefined {
    const absolute = this.text.charCodeAt(this.method.length + 1) === 0x2f ? null : ABSOLUTE.exec(this.#target);
    return absolute?.[1] ?? this.header("host");
  }

  /** If the server agrees, what follows is no longer HTTP/1. */
  get mayTunnel(): boolean {
    return this.upgrade !== undefined || this.method === "CONNECT";
  }

  /** All that it says of the connection is that its client wants no second request. */
  get onlyCloses(): boolean {
    return this.connection?.length === 5 && !this.isHttp10 && !this.mayTunnel && !this.keepsAlive(true);
  }

  /** NTLM and Negotiate log in a connection rather than a request. */
  get bindsConnection(): boolean {
    return /^(NTLM|Negotiate) /i.test(this.header("authorization") ?? "");
  }

  get #target(): string {
    return this.text.slice(this.method.length + 1, this.#targetEnd);
  }

  #findBodyLength(): number {
    const { contentLength, transferEncoding } = this;
    if (transferEncoding === undefined) return contentLength === undefined ? 0 : parseLength(contentLength);
    if (contentLength !== undefined) throw new MalformedError("it has both Content-Length and Transfer-Encoding");
    if (this.isHttp10) throw new MalformedError("HTTP/1.0 has no Transfer-Encoding");
    if (!KNOWN_CODINGS.test(transferEncoding)) throw new MalformedError("Transfer-Encoding must end in one `chunked`");
    return CHUNKED;
  }
}

const ABSOLUTE = /^[a-z][a-z0-9+.-]*:\/\/([^/?#]*)(.*)$/is;
const STATUS_LINE = /^HTTP\/1\.[01] [1-9]\d\d[ \r\n]/;

export class ResponseHead extends Head {
  readonly status: number;

  constructor(text: string, fields: number[]) {
    super(text, fields);
    if (!STATUS_LINE.test(text)) throw new MalformedError("it does not begin with an HTTP/1 status line");
    this.isHttp10 = text.charCodeAt(7) === 0x30;
    this.status = (text.charCodeAt(9) - 48) * 100 + (text.charCodeAt(10) - 48) * 10 + text.charCodeAt(11) - 48;
  }

  /** RFC 9112 §6.3: Transfer-Encoding wins, and a proxy removes the other. */
  get hasOverriddenLength(): boolean {
    return this.transferEncoding !== undefined && this.contentLength !== undefined;
  }

  bodyLength(method: string): number {
    if (method === "HEAD" || this.status === 204 || this.status === 304) return 0;
    const { contentLength, transferEncoding } = this;
    if (transferEncoding !== undefined) return ENDS_CHUNKED.test(transferEncoding) ? CHUNKED : UNTIL_CLOSE;
    if (contentLength === undefined) return UNTIL_CLOSE;
    if (!contentLength.includes(",")) return parseLength(contentLength);
    return parseLength([...new Set(contentLength.split(",").map((value) => value.trim()))].join(","));
  }
}

function parseLength(text: string): number {
  let length = text === "" ? Number.NaN : 0;
  for (let index = 0; index < text.length; index++) {
    const digit = text.charCodeAt(index) - 48;
    length = digit >= 0 && digit <= 9 ? length * 10 + digit : Number.NaN;
  }
  if (!Number.isSafeInteger(length)) throw new MalformedError("Content-Length is not one whole number");
  return length;
}
