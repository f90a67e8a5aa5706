/** What a name means to the protocol. The pseudo-headers are single bits, so that a set of them is a number. */
export const Role = {
  ORDINARY: 0,
  METHOD: 1,
  SCHEME: 2,
  AUTHORITY: 4,
  PATH: 8,
  PROTOCOL: 16,
  STATUS: 32,
  CONTENT_LENGTH: 64,
  CONTENT_TYPE: 65,
  HOST: 66,
  TE: 67,
  GRPC_STATUS: 68,
  CLIENT_CERT: 69,
  HOP: 70,
  /** Not allowed in HTTP/2 at all. */
  FORBIDDEN: 71,
} as const;

const ROLES = new Map<string, number>([
  [":method", Role.METHOD],
  [":scheme", Role.SCHEME],
  [":authority", Role.AUTHORITY],
  [":path", Role.PATH],
  [":protocol", Role.PROTOCOL],
  [":status", Role.STATUS],
  ["content-length", Role.CONTENT_LENGTH],
  ["content-type", Role.CONTENT_TYPE],
  ["host", Role.HOST],
  ["te", Role.TE],
  ["grpc-status", Role.GRPC_STATUS],
  ["postern-hop", Role.HOP],
  // RFC 9113 §8.2.2.
  ["connection", Role.FORBIDDEN],
  ["proxy-connection", Role.FORBIDDEN],
  ["keep-alive", Role.FORBIDDEN],
  ["transfer-encoding", Role.FORBIDDEN],
  ["upgrade", Role.FORBIDDEN],
]);

// RFC 9113 §8.2.1: visible ASCII, without capitals and colons.
const VALID_NAME = /^[!-9;-@[-~]+$/;
// Servers in the manner of CGI read all of these spellings as one variable.
const CLIENT_CERT = /^x[^a-z\d]forwarded[^a-z\d]client[^a-z\d]cert$/;
const INVALID_VALUE = /[\0\r\n]/;

export function roleOf(name: string): number {
  const role = ROLES.get(name);
  if (role !== undefined) return role;
  if (!VALID_NAME.test(name)) return Role.FORBIDDEN;
  return CLIENT_CERT.test(name) ? Role.CLIENT_CERT : Role.ORDINARY;
}

/** How the sender coded a field. The next hop is coded alike, since the sender knows best what repeats and what is secret. */
export type Indexing = "indexed" | "literal" | "never";

/** RFC 7541 §4.1. */
export const FIELD_OVERHEAD = 32;

/** Immutable and checked once, so a field that a table holds costs nothing when it comes again. */
export class Field {
  readonly name: string;
  readonly value: string;
  readonly indexing: Indexing;
  readonly role: number;
  readonly valid: boolean;
  readonly size: number;

  constructor(name: string, value: string, indexing: Indexing = "indexed", role: number = roleOf(name)) {
    this.name = name;
    this.value = value;
    this.indexing = indexing;
    this.role = role;
    this.valid = role !== Role.FORBIDDEN && !INVALID_VALUE.test(value);
    this.size = name.length + value.length + FIELD_OVERHEAD;
  }
}
