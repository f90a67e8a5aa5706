// What must hold along a path from a leaf to a root, signatures aside (RFC 5280 §6.1).

import { sameBytes } from "../crypto/bytes.ts";
import { keyFault } from "./algorithms.ts";
import { type Certificate, describeCertificate } from "./certificate.ts";
import { formatTime, PkiError } from "./errors.ts";
import { KeyUsage } from "./extensions.ts";
import { checkNameConstraints } from "./name-constraints.ts";
import { Oid } from "./oids.ts";

/** The side of a TLS connection that the certificate's holder is on. */
export type Usage = "server" | "client";

export interface PathRules {
  now: number;
  usage: Usage | undefined;
  leewayMs: number;
}

/** Policies are among these because we ask for none, so any is acceptable. */
const UNDERSTOOD: ReadonlySet<string> = new Set([
  Oid.basicConstraints,
  Oid.keyUsage,
  Oid.extendedKeyUsage,
  Oid.subjectAltName,
  Oid.nameConstraints,
  Oid.certificatePolicies,
]);

/** `path` runs from the leaf to the root. The root's own dates and limits count too, as they do in OpenSSL. */
export function checkPath(path: readonly Certificate[], { now, usage, leewayMs }: PathRules): void {
  for (const [depth, certificate] of path.entries()) {
    checkUnderstood(certificate);
    checkValidity(certificate, now, leewayMs);
    if (depth > 0) checkAuthority(certificate, path.slice(0, depth), depth === path.length - 1);
    if (usage) checkUsage(certificate, usage, depth === 0);
  }
}

function checkUnderstood(certificate: Certificate): void {
  const fault = keyFault(certificate.publicKey);
  if (fault) throw new PkiError("CERTIFICATE_UNSUPPORTED", `${describeCertificate(certificate)} has ${fault}`);
  for (const [id, { critical }] of certificate.extensions) {
    if (!critical || UNDERSTOOD.has(id)) continue;
    const message = `${describeCertificate(certificate)} has the critical extension ${id}, which is not understood`;
    throw new PkiError("UNKNOWN_CRITICAL_EXTENSION", message);
  }
}

function checkValidity(certificate: Certificate, now: number, leewayMs: number): void {
  const { notBefore, notAfter } = certificate;
  if (now + leewayMs >= notBefore && now <= notAfter) return;
  const name = describeCertificate(certificate);
  const facts = `local time is ${formatTime(now)}, and it is valid from ${formatTime(notBefore)} to ${formatTime(notAfter)}`;
  if (now > notAfter) throw new PkiError("CERTIFICATE_EXPIRED", `${name} has expired: ${facts}`);
  throw new PkiError("CERTIFICATE_NOT_YET_VALID", `${name} is not valid yet: ${facts}; check this machine's clock`);
}

function checkAuthority(ca: Certificate, below: readonly Certificate[], isRoot: boolean): void {
  // Version 1 had no CA flag, so such a certificate is a CA only where the user has made it a root.
  if (!ca.isCa && !(isRoot && ca.version === 1)) {
    throw new PkiError("NOT_A_CA", `${describeCertificate(ca)} is not a CA, yet it signed another`);
  }
  if (ca.keyUsage !== undefined && !(ca.keyUsage & KeyUsage.keyCertSign)) {
    throw new PkiError("WRONG_KEY_USAGE", `CA ${describeCertificate(ca)} lacks the key usage keyCertSign`);
  }
  // RFC 5280 §6.1.3(b), §6.1.4(l): a CA that only certifies its own next key is neither counted nor constrained.
  const counted = below.filter(({ subject, issuer }, depth) => depth === 0 || !sameBytes(subject.der, issuer.der));
  const intermediates = counted.length - 1;
  if (ca.maxPathLength !== undefined && intermediates > ca.maxPathLength) {
    const message = `CA ${describeCertificate(ca)} allows ${ca.maxPathLength} CAs below it, and there are ${intermediates}`;
    throw new PkiError("PATH_TOO_LONG", message);
  }
  for (const certificate of counted) checkNameConstraints(ca, certificate);
}

function checkUsage(certificate: Certificate, usage: Usage, isLeaf: boolean): void {
  const { keyUsage, extendedKeyUsages } = certificate;
  const lacks = (what: string): PkiError =>
    new PkiError(
      "WRONG_KEY_USAGE",
      `${describeCertificate(certificate)} lacks the ${what}, which a TLS ${usage} needs`,
    );
  if (extendedKeyUsages && !extendedKeyUsages.includes(Oid[`${usage}Auth`])) {
    throw lacks(`extended key usage ${usage}Auth`);
  }
  // RFC 8446 §4.4.2.2: in TLS 1.3 the key only ever signs.
  if (isLeaf && keyUsage !== undefined && !(keyUsage & KeyUsage.digitalSignature)) {
    throw lacks("key usage digitalSignature");
  }
}
