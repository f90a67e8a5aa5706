import type { Certificate } from "./certificate.ts";

/** A certificate authority. It sees requests, never keys. Failures are PkiErrors that say why. */
export interface Issuer {
  /** For messages, such as `Vault role "mesh"`. */
  readonly name: string;
  /** The new certificate, then its intermediates. The root is left out. */
  issue(request: IssueRequest): Promise<Certificate[]>;
  /** What a peer must trust to accept this issuer's certificates. */
  roots(signal?: AbortSignal): Promise<Certificate[]>;
  /** Absent where the authority cannot revoke. */
  revoke?(certificate: Certificate, options?: RevokeOptions): Promise<void>;
  /** When the authority would like a certificate renewed, where it says so (RFC 9773). */
  renewalWindow?(chain: readonly Certificate[], signal?: AbortSignal): Promise<RenewalWindow | undefined>;
  /** Stops background work, such as renewing a token. */
  close?(): void;
}

export interface IssueRequest {
  /** PEM. */
  csr: string;
  /** A wish: the authority's own limits win. */
  lifetimeMs: number;
  /** The certificate being renewed. */
  replaces?: Certificate | undefined;
  signal?: AbortSignal | undefined;
}

export interface RenewalWindow {
  start: number;
  end: number;
  recheckAt: number;
}

export type RevocationReason =
  "unspecified" | "keyCompromise" | "affiliationChanged" | "superseded" | "cessationOfOperation";

export interface RevokeOptions {
  reason?: RevocationReason | undefined;
  signal?: AbortSignal | undefined;
}

export const MIN_LIFETIME_MS = 10_000;

/** How far a peer's clock may be behind the issuer's. Tresor starts its certificates this much early. */
export const CLOCK_SKEW_MS = 5 * 60_000;
