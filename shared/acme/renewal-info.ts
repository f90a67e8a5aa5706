// When the CA would like a certificate renewed (ARI, RFC 9773).
import type { Certificate } from "../pki/certificate.ts";
import type { RenewalWindow } from "../pki/issuer.ts";
import { jsonOf, retryAfterOf } from "../pki/issuers/http.ts";
import { serialBytes } from "../pki/ocsp.ts";
import { badAnswer } from "./errors.ts";
import type { AcmeServer } from "./server.ts";

export interface RenewalInfo extends RenewalWindow {
  /** A page that says why, when the window has been moved. */
  explanationUrl: string | undefined;
}

const HOUR = 3_600_000;

/** §4.1. A certificate with no authority key identifier has none. */
export function certificateId(certificate: Certificate): string | undefined {
  const { authorityKeyId } = certificate;
  const parts = authorityKeyId && [authorityKeyId, serialBytes(certificate)];
  return parts?.map((part) => Buffer.from(part).toString("base64url")).join(".");
}

export async function fetchRenewalInfo(
  server: AcmeServer,
  certificate: Certificate,
  signal?: AbortSignal,
): Promise<RenewalInfo | undefined> {
  const base = (await server.directory(signal)).renewalInfo;
  const id = certificateId(certificate);
  // §4.3: never about one that has expired.
  if (!base || !id || certificate.notAfter <= Date.now()) return undefined;
  const answer = await server.get(`${base.replace(/\/$/, "")}/${id}`, signal);
  const body = jsonOf<{ suggestedWindow: { start: string; end: string }; explanationURL: string }>(answer);
  const start = Date.parse(body.suggestedWindow?.start ?? "");
  const end = Date.parse(body.suggestedWindow?.end ?? "");
  if (!(start < end)) throw badAnswer("sent a renewal window that does not end after it starts");
  // §4.3.2: neither so often that it floods the server, nor so rarely that a revocation is missed.
  const recheckMs = Math.min(Math.max(retryAfterOf(answer) ?? 6 * HOUR, 60_000), 24 * HOUR);
  return { start, end, recheckAt: Date.now() + recheckMs, explanationUrl: body.explanationURL };
}
