// Asking whether a certificate has been revoked (RFC 6960, with the lightweight profile of RFC 5019).
import { createHash } from "node:crypto";
import { sameBytes } from "../crypto/bytes.ts";
import { parseSignatureAlgorithm } from "./algorithms.ts";
import { type Certificate, describeCertificate, namesAsIssuer, parseCertificate, type Signed } from "./certificate.ts";
import { constructed, DerError, DerReader, primitive, Tag } from "./der.ts";
import { encode, oid, sequence } from "./der-writer.ts";
import { formatTime, PkiError } from "./errors.ts";
import { NameForm } from "./extensions.ts";
import { CLOCK_SKEW_MS } from "./issuer.ts";
import { httpRequest, statusError } from "./issuers/http.ts";
import { isSignedBy } from "./keys.ts";

export interface OcspAnswer {
  status: "good" | "revoked" | "unknown";
  /** The signed response, for stapling. */
  der: Uint8Array;
  thisUpdate: number;
  nextUpdate: number | undefined;
  revokedAt: number | undefined;
}

export interface OcspOptions {
  /** In place of the responder that the certificate names. */
  url?: string | undefined;
  /** PEM, for a responder on https. */
  ca?: string | undefined;
  signal?: AbortSignal | undefined;
}

const WHO = "the OCSP responder";
const ENUMERATED = 0x0a;
const AUTHORITY_INFO_ACCESS = "1.3.6.1.5.5.7.1.1";
const OCSP_ACCESS = "1.3.6.1.5.5.7.48.1";
const BASIC_RESPONSE = "1.3.6.1.5.5.7.48.1.1";
const OCSP_SIGNING = "1.3.6.1.5.5.7.3.9";
const SHA1 = "1.3.14.3.2.26";
const HASHES: Record<string, string> = {
  [SHA1]: "sha1",
  "2.16.840.1.101.3.4.2.1": "sha256",
  "2.16.840.1.101.3.4.2.2": "sha384",
  "2.16.840.1.101.3.4.2.3": "sha512",
};
const REFUSALS = ["", "malformedRequest", "internalError", "tryLater", "", "sigRequired", "unauthorized"];
/** An answer with no nextUpdate could otherwise be replayed for ever. */
const MAX_AGE_MS = 24 * 3_600_000;

/** `chain` is the certificate, then its issuer. Undefined when the certificate names no responder. */
export async function checkOcsp(
  chain: readonly Certificate[],
  { url, ca, signal }: OcspOptions = {},
): Promise<OcspAnswer | undefined> {
  const [certificate, issuer] = chain;
  try {
    const address = url ?? (certificate && responderOf(certificate));
    if (!certificate || !address) return undefined;
    if (!issuer || !namesAsIssuer(certificate, issuer)) {
      throw new PkiError("UNKNOWN_ISSUER", `OCSP needs the issuer of ${describeCertificate(certificate)} after it`);
    }
    const id = sequence(sequence(oid(SHA1), encode(Tag.null)), identify(certificate, issuer, "sha1"));
    const body = sequence(sequence(sequence(sequence(id))));
    const headers = { "content-type": "application/ocsp-request" };
    const answer = await httpRequest(WHO, new URL(address), { method: "POST", headers, body, ca, signal });
    if (answer.status !== 200) throw statusError(WHO, answer, "");
    return readResponse(new Uint8Array(answer.body), certificate, issuer);
  } catch (error) {
    throw error instanceof DerError ? bad(`is malformed: ${error.message}`) : error;
  }
}

function responderOf({ extensions }: Certificate): string | undefined {
  const value = extensions.get(AUTHORITY_INFO_ACCESS)?.value;
  for (const list = value && DerReader.inside(value); list && !list.done; ) {
    const access = list.enter();
    if (access.oid() !== OCSP_ACCESS || !access.nextIs(NameForm.uri)) continue;
    const url = Buffer.from(access.read(NameForm.uri)).toString();
    if (/^https?:/.test(url) && URL.canParse(url)) return url;
  }
  return undefined;
}

/** The fields of a CertID that follow its hash algorithm. */
function identify(certificate: Certificate, issuer: Certificate, hash: string): Uint8Array {
  const digest = (bytes: Uint8Array): Uint8Array => encode(Tag.octetString, createHash(hash).update(bytes).digest());
  const serial = encode(Tag.integer, serialBytes(certificate));
  return Buffer.concat([digest(issuer.subject.der), digest(issuer.publicKey.bytes), serial]);
}

/** As the certificate has it, with the zero that keeps it positive. */
export function serialBytes({ signedBytes }: Certificate): Uint8Array {
  const fields = DerReader.inside(signedBytes);
  if (fields.nextIs(constructed(0))) fields.element();
  return fields.integer();
}

function readResponse(der: Uint8Array, certificate: Certificate, issuer: Certificate): OcspAnswer {
  const outer = DerReader.inside(der);
  const code = outer.read(ENUMERATED)[0] ?? -1;
  if (code !== 0) throw new PkiError("ISSUER_UNAVAILABLE", `${WHO} answered ${REFUSALS[code] || code}`);
  const typed = outer.enter(constructed(0)).enter();
  if (typed.oid() !== BASIC_RESPONSE) throw bad("is not a basic response");

  const basic = DerReader.inside(typed.read(Tag.octetString));
  const signedBytes = basic.element(Tag.sequence).encoded;
  const signatureAlgorithm = parseSignatureAlgorithm(basic.element(Tag.sequence).encoded);
  const signed = { signedBytes, signatureAlgorithm, signature: basic.byteAlignedBits() };
  checkSigner(signed, issuer, basic.done ? undefined : basic.enter(constructed(0)).enter());

  const data = DerReader.inside(signedBytes);
  if (data.nextIs(constructed(0))) data.element();
  // The responder's name and the time of signing.
  data.element();
  data.element();
  for (const list = data.enter(); !list.done; ) {
    const single = list.enter();
    const id = single.enter();
    const hash = HASHES[id.enter().oid()];
    const fields = Buffer.concat([id.element().encoded, id.element().encoded, id.element().encoded]);
    if (hash && sameBytes(fields, identify(certificate, issuer, hash))) return { der, ...readStatus(single) };
  }
  throw bad("is about another certificate");
}

/** RFC 6960 §4.2.2.2: the CA itself, or a responder that it has certified for just this. */
function checkSigner(response: Signed, issuer: Certificate, enclosed: DerReader | undefined): void {
  if (isSignedBy(response, issuer.publicKey)) return;
  while (enclosed && !enclosed.done) {
    const signer = parseCertificate(enclosed.element().encoded);
    const inDate = signer.notBefore <= Date.now() + CLOCK_SKEW_MS && Date.now() < signer.notAfter;
    const delegated = signer.extendedKeyUsages?.includes(OCSP_SIGNING) && isSignedBy(signer, issuer.publicKey);
    if (inDate && delegated && isSignedBy(response, signer.publicKey)) return;
  }
  throw bad("is signed neither by the certificate's CA nor by a responder of that CA");
}

function readStatus(single: DerReader): Omit<OcspAnswer, "der"> {
  const { tag, content } = single.element();
  const status = tag === primitive(0) ? "good" : tag === constructed(1) ? "revoked" : "unknown";
  const revokedAt = status === "revoked" ? new DerReader(content).time() : undefined;
  const thisUpdate = single.time();
  const nextUpdate = single.nextIs(constructed(0)) ? single.enter(constructed(0)).time() : undefined;
  const now = Date.now();
  const end = nextUpdate ?? thisUpdate + MAX_AGE_MS;
  if (thisUpdate > now + CLOCK_SKEW_MS || end < now - CLOCK_SKEW_MS) {
    throw bad(`is valid from ${formatTime(thisUpdate)} to ${formatTime(end)}, and local time is ${formatTime(now)}`);
  }
  return { status, thisUpdate, nextUpdate, revokedAt };
}

function bad(why: string): PkiError {
  return new PkiError("ISSUER_BAD_ANSWER", `${WHO}'s answer ${why}`);
}
