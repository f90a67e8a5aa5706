import type { KeyType } from "./key-types.ts";

export type PkiErrorCode =
  // Checking a chain.
  | "CERTIFICATE_MALFORMED"
  | "CERTIFICATE_UNSUPPORTED"
  | "CERTIFICATE_EXPIRED"
  | "CERTIFICATE_NOT_YET_VALID"
  | "UNKNOWN_ISSUER"
  | "BAD_SIGNATURE"
  | "NOT_A_CA"
  | "PATH_TOO_LONG"
  | "WRONG_KEY_USAGE"
  | "NAME_CONSTRAINT_VIOLATED"
  | "UNKNOWN_CRITICAL_EXTENSION"
  | "NAME_MISMATCH"
  // Reading files.
  | "NO_CERTIFICATE"
  | "KEY_MALFORMED"
  | "KEY_ENCRYPTED"
  | "KEY_UNSUPPORTED"
  | "KEY_MISMATCH"
  // Issuing.
  | "REQUEST_INVALID"
  | "KEY_TYPE_REFUSED"
  | "URIS_REFUSED"
  | "ISSUER_UNAVAILABLE"
  | "ISSUER_REFUSED"
  | "ISSUER_MISCONFIGURED"
  | "ISSUER_EXPIRED"
  | "ISSUER_BAD_ANSWER"
  // On demand.
  | "HOST_NOT_ALLOWED"
  | "CACHE_FAILED"
  | "CACHE_DAMAGED";

export interface PkiErrorDetails {
  /** With KEY_TYPE_REFUSED: a type that the issuer does sign. */
  keyType?: KeyType;
  /** How long the issuer asked to be left alone. */
  retryAfterMs?: number;
}

/** Carries no `cause`: an SDK's error holds the request that failed, and with it the credentials. */
export class PkiError extends Error {
  override readonly name = "PkiError";
  readonly code: PkiErrorCode;
  readonly keyType: KeyType | undefined;
  readonly retryAfterMs: number | undefined;

  constructor(code: PkiErrorCode, message: string, details: PkiErrorDetails = {}) {
    super(message);
    this.code = code;
    this.keyType = details.keyType;
    this.retryAfterMs = details.retryAfterMs;
  }
}

const MAX_QUOTED = 200;

/** A peer's text, fit for a message: short, and printable ASCII, so that it can go into a header or a terminal. */
export function quote(text: string, limit: number = MAX_QUOTED): string {
  const short = text.length > limit ? `${text.slice(0, limit)}...` : text;
  return JSON.stringify(short).replace(/[^ -~]/g, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`);
}

export function formatTime(time: number): string {
  return new Date(time).toISOString().replace(".000Z", "Z");
}
