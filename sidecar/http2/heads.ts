// Header lists as requests, responses and trailers (RFC 9113 §8).
import type { Headers, RequestHeaders } from "../exchange/exchange.ts";
import { type Field, Role } from "./hpack/field.ts";

const METHOD = /^[\w!#$%&'*+.^`|~-]+$/;
const SCHEME = /^[a-z][a-z\d+.-]*$/i;
const SPACE_OR_CONTROL = /[^!-~\x80-\xff]/;
const DIGITS = /^\d{1,15}$/;
const GRPC_CONTENT_TYPE = /^application\/grpc($|[+;])/;

/** Trailers, and what heads have in common with them. */
export class FieldList implements Headers {
  readonly fields: Field[];
  /** On the wire. */
  readonly byteLength: number;
  /** Why the list is malformed, if it is. */
  fault: string | undefined = undefined;

  constructor(fields: Field[], byteLength: number) {
    this.fields = fields;
    this.byteLength = byteLength;
  }

  header(name: string): string | undefined {
    let joined: string | undefined;
    for (const field of this.fields) {
      if (field.name !== name) continue;
      // RFC 9113 §8.2.3: one Cookie header may travel in pieces.
      joined = joined === undefined ? field.value : `${joined}${name === "cookie" ? "; " : ","}${field.value}`;
    }
    return joined;
  }

  /** Drops every field that has this role. */
  remove(role: number): void {
    const { fields } = this;
    let kept = 0;
    for (let i = 0; i < fields.length; i++) if (fields[i]!.role !== role) fields[kept++] = fields[i]!;
    if (kept < fields.length) fields.length = kept;
  }

  /** Checks each field and the order, and gives the set of pseudo-headers found. */
  protected scan(allowed: number): number {
    const { fields } = this;
    let found = 0;
    let pastPseudo = false;
    for (let i = 0; i < fields.length; i++) {
      const field = fields[i]!;
      const { role } = field;
      if (!field.valid) this.fault ??= invalid(field);
      if (role === Role.ORDINARY || role > Role.STATUS) {
        pastPseudo = true;
      } else {
        if (pastPseudo || (role & allowed & ~found) === 0) this.fault ??= `${field.name} is repeated or out of place`;
        found |= role;
      }
      if (role !== Role.ORDINARY) this.note(field);
    }
    return found;
  }

  protected note(_field: Field): void {}
}

function invalid(field: Field): string {
  const name = JSON.stringify(field.name.slice(0, 64));
  return field.role === Role.FORBIDDEN ? `HTTP/2 allows no header named ${name}` : `${name} holds NUL, CR or LF`;
}

export class Trailers extends FieldList {
  constructor(fields: Field[], byteLength: number) {
    super(fields, byteLength);
    this.scan(0);
  }
}

export class RequestHead extends FieldList implements RequestHeaders {
  method = "";
  path = "";
  authority: string | undefined = undefined;
  /** -1 when none is declared. */
  contentLength = -1;
  /** RFC 8441: it has `:protocol`. */
  readonly extendedConnect: boolean;
  #contentType = "";

  constructor(fields: Field[], byteLength: number) {
    super(fields, byteLength);
    const found = this.scan(Role.METHOD | Role.SCHEME | Role.AUTHORITY | Role.PATH | Role.PROTOCOL);
    this.extendedConnect = (found & Role.PROTOCOL) !== 0;
    this.fault ??= this.#checkTarget(found);
  }

  get isGrpc(): boolean {
    return GRPC_CONTENT_TYPE.test(this.#contentType);
  }

  override header(name: string): string | undefined {
    return name === "host" ? this.authority : super.header(name);
  }

  protected override note({ role, value }: Field): void {
    switch (role) {
      case Role.METHOD:
        this.method = value;
        break;
      case Role.SCHEME:
        // An app that joins the pseudo-headers into a URL would find a path here that policy never saw.
        if (value !== "http" && !SCHEME.test(value)) this.fault ??= ":scheme is not a scheme";
        break;
      case Role.PATH:
        this.path = value;
        break;
      case Role.AUTHORITY:
      case Role.HOST:
        // Policy would read one name, and the app might read the other.
        if (this.authority !== undefined && this.authority.toLowerCase() !== value.toLowerCase()) {
          this.fault ??= "host and :authority disagree";
        }
        this.authority ??= value;
        break;
      case Role.CONTENT_TYPE:
        this.#contentType = value;
        break;
      case Role.CONTENT_LENGTH:
        if (!DIGITS.test(value) || (this.contentLength >= 0 && this.contentLength !== Number(value))) {
          this.fault ??= "content-length is not one number";
        } else this.contentLength = Number(value);
        break;
      case Role.TE:
        if (value.toLowerCase() !== "trailers") this.fault ??= 'te may only be "trailers"';
    }
  }

  #checkTarget(found: number): string | undefined {
    if (!METHOD.test(this.method)) return ":method is missing or is not a token";
    if (this.method === "CONNECT" && !this.extendedConnect) {
      return found === (Role.METHOD | Role.AUTHORITY) ? undefined : "CONNECT takes :authority, and no :scheme or :path";
    }
    if (this.extendedConnect && this.method !== "CONNECT") return ":protocol needs the method CONNECT";
    if ((found & Role.SCHEME) === 0) return ":scheme is missing";
    if (this.path === "*" && this.method === "OPTIONS") return undefined;
    if (this.path[0] !== "/") return ':path is missing or does not begin with "/"';
    return SPACE_OR_CONTROL.test(this.path) ? ":path holds a space or a control character" : undefined;
  }
}

export class ResponseHead extends FieldList {
  status = 0;
  /** What one sidecar tells another. */
  hop: string | undefined = undefined;
  /** Present on a gRPC answer that is all trailers. */
  grpcStatus: string | undefined = undefined;

  constructor(fields: Field[], byteLength: number) {
    super(fields, byteLength);
    this.scan(Role.STATUS);
    if (!(this.status >= 100) || this.status === 101) this.fault ??= ":status is missing or is not valid in HTTP/2";
  }

  protected override note({ role, value }: Field): void {
    if (role === Role.STATUS) this.status = value.length === 3 && DIGITS.test(value) ? Number(value) : 0;
    else if (role === Role.HOP) this.hop = value;
    else if (role === Role.GRPC_STATUS) this.grpcStatus = value;
  }
}
