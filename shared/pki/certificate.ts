import { sameBytes, toHex } from "../crypto/bytes.ts";
import { parsePublicKey, parseSignatureAlgorithm, type SignatureAlgorithm } from "./algorithms.ts";
import { constructed, DerError, DerReader, primitive, Tag } from "./der.ts";
import { type DistinguishedName, parseName } from "./distinguished-name.ts";
import { PkiError, quote } from "./errors.ts";
import {
  type AltNames,
  altNamesOf,
  authorityKeyIdOf,
  basicConstraintsOf,
  type Extensions,
  extendedKeyUsagesOf,
  keyUsageOf,
  type NameConstraints,
  nameConstraintsOf,
  readExtensions,
  subjectKeyIdOf,
} from "./extensions.ts";
import type { PublicKey } from "./key-types.ts";

/** What a certificate and a CSR share: bytes, and a signature over them. */
export interface Signed {
  readonly signedBytes: Uint8Array;
  readonly signatureAlgorithm: SignatureAlgorithm;
  readonly signature: Uint8Array;
}

/** An X.509 certificate as it was read; nothing in it has been verified. Times are milliseconds since 1970. */
export interface Certificate extends Signed, AltNames {
  readonly der: Uint8Array;
  readonly version: number;
  /** Lower-case hex, in whole bytes. */
  readonly serial: string;
  readonly subject: DistinguishedName;
  readonly issuer: DistinguishedName;
  readonly notBefore: number;
  readonly notAfter: number;
  readonly publicKey: PublicKey;
  readonly isCa: boolean;
  readonly maxPathLength: number | undefined;
  /** Where one of these two is absent, every use is allowed. */
  readonly keyUsage: number | undefined;
  readonly extendedKeyUsages: readonly string[] | undefined;
  readonly nameConstraints: NameConstraints | undefined;
  readonly subjectKeyId: Uint8Array | undefined;
  readonly authorityKeyId: Uint8Array | undefined;
  /** By dotted object identifier. */
  readonly extensions: Extensions;
}

const MAX_CERTIFICATE_BYTES = 65_536;

/** Copies `der`, which may be a view of a buffer that is about to be reused. */
export function parseCertificate(der: Uint8Array): Certificate {
  try {
    if (der.length > MAX_CERTIFICATE_BYTES) throw new DerError(`it is larger than ${MAX_CERTIFICATE_BYTES} bytes`);
    return parse(new Uint8Array(der));
  } catch (error) {
    if (!(error instanceof DerError)) throw error;
    throw new PkiError("CERTIFICATE_MALFORMED", `the certificate is malformed: ${error.message}`);
  }
}

/** Splits a certificate or a CSR into its body and its signature. */
export function parseSigned(der: Uint8Array): Signed & { algorithmIdentifier: Uint8Array } {
  const fields = DerReader.inside(der);
  const signedBytes = fields.element(Tag.sequence).encoded;
  const algorithmIdentifier = fields.element(Tag.sequence).encoded;
  const signature = fields.byteAlignedBits();
  fields.finish();
  const signatureAlgorithm = parseSignatureAlgorithm(algorithmIdentifier);
  return { signedBytes, signatureAlgorithm, signature, algorithmIdentifier };
}

// RFC 5280 §4.1.
function parse(der: Uint8Array): Certificate {
  const { algorithmIdentifier, ...signed } = parseSigned(der);
  const body = DerReader.inside(signed.signedBytes);
  const version = readVersion(body);
  const serial = body.integer();
  if (!sameBytes(body.element(Tag.sequence).encoded, algorithmIdentifier)) {
    throw new DerError("it names two different signature algorithms");
  }
  const issuer = parseName(body.element().encoded);
  const validity = body.enter();
  const notBefore = validity.time();
  const notAfter = validity.time();
  validity.finish();
  const subject = parseName(body.element().encoded);
  const publicKey = parsePublicKey(body.element().encoded);
  for (const uniqueId of [primitive(1), primitive(2)]) if (body.nextIs(uniqueId)) body.read(uniqueId);
  const extensions: Extensions =
    version === 3 && !body.done ? readExtensions(DerReader.inside(body.read(constructed(3)))) : new Map();
  body.finish();

  return {
    der,
    version,
    serial: toHex(serial[0] === 0 && serial.length > 1 ? serial.subarray(1) : serial),
    subject,
    issuer,
    notBefore,
    notAfter,
    publicKey,
    keyUsage: keyUsageOf(extensions),
    extendedKeyUsages: extendedKeyUsagesOf(extensions),
    nameConstraints: nameConstraintsOf(extensions),
    subjectKeyId: subjectKeyIdOf(extensions),
    authorityKeyId: authorityKeyIdOf(extensions),
    extensions,
    ...basicConstraintsOf(extensions),
    ...altNamesOf(extensions),
    ...signed,
  };
}

function readVersion(body: DerReader): number {
  if (!body.nextIs(constructed(0))) return 1;
  const field = body.enter(constructed(0));
  const version = field.smallInteger() + 1;
  field.finish();
  if (version > 3) throw new DerError(`there is no version ${version}`);
  return version;
}

/** The SHA-256 of the whole certificate, in lower-case hex. Needs Node. */
export function fingerprint(certificate: Certificate): string {
  // Not imported, since the rest of this file also runs in a browser.
  return process.getBuiltinModule("node:crypto").hash("sha256", certificate.der);
}

/** Whether names and key identifiers say that `issuer` signed `certificate`. The signature is not looked at. */
export function namesAsIssuer(certificate: Certificate, issuer: Certificate): boolean {
  if (!sameBytes(certificate.issuer.der, issuer.subject.der)) return false;
  const { authorityKeyId } = certificate;
  return !authorityKeyId || !issuer.subjectKeyId || sameBytes(authorityKeyId, issuer.subjectKeyId);
}

export function isSelfIssued(certificate: Certificate): boolean {
  return namesAsIssuer(certificate, certificate);
}

/** How messages name a certificate. */
export function describeCertificate({ uris, dnsNames, subject, serial }: Certificate): string {
  return `certificate ${quote(uris[0] ?? dnsNames[0] ?? (subject.text || serial))}`;
}
