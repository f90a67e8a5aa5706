// The one place where certificates and keys are read from what users give us.

import { sameBytes } from "../crypto/bytes.ts";
import { readKeyAlgorithm, SUPPORTED_KEYS } from "./algorithms.ts";
import { type Certificate, describeCertificate, namesAsIssuer, parseCertificate } from "./certificate.ts";
import { constructed, DerError, DerReader, Tag } from "./der.ts";
import { encode, integer, oid, sequence } from "./der-writer.ts";
import { PkiError } from "./errors.ts";
import type { PrivateKey } from "./key-types.ts";
import { toLatin1 } from "./latin1.ts";
import { Oid } from "./oids.ts";
import { type Block, type FileContent, readBlocks, toPem } from "./pem.ts";

export type { FileContent, PrivateKey };

/** Every certificate in a file, once each, in the file's order. */
export function readCertificates(content: FileContent): Certificate[] {
  try {
    const blocks = readBlocks(content);
    const ders = blocks.filter((block) => kindOf(block) === "certificate").map((block) => block.der());
    if (ders.length === 0) throw new PkiError("NO_CERTIFICATE", `found no certificate: ${whatItHolds(blocks)}`);
    return [...new Map(ders.map((der) => [toLatin1(der), der])).values()].map(parseCertificate);
  } catch (error) {
    if (!(error instanceof DerError)) throw error;
    throw new PkiError("CERTIFICATE_MALFORMED", `cannot read the certificate: ${error.message}`);
  }
}

/** A file's certificates with the leaf first and each followed by its issuer. */
export function readChain(content: FileContent): Certificate[] {
  const certificates = readCertificates(content);
  const signedNoOther = (candidate: Certificate): boolean =>
    !certificates.some((other) => other !== candidate && namesAsIssuer(other, candidate));
  const ends = certificates.filter(signedNoOther);
  const leaves = ends.filter(({ isCa }) => !isCa);
  const leaf = leaves[0] ?? ends[0] ?? certificates[0]!;
  if (leaves.length > 1 && leaf !== certificates[0]) {
    const both = leaves.slice(0, 2).map(describeCertificate).join(" and ");
    throw new PkiError("CERTIFICATE_MALFORMED", `the file holds ${both}; put the one to use first`);
  }
  return orderChain(leaf, certificates);
}

/** Other CAs go last: a peer may need them for a cross-signed path. */
export function orderChain(leaf: Certificate, certificates: readonly Certificate[]): Certificate[] {
  const chain = [leaf];
  let rest = certificates.filter(({ der }) => !sameBytes(der, leaf.der));
  for (;;) {
    const issuer = rest.find((candidate) => namesAsIssuer(chain.at(-1)!, candidate));
    if (!issuer) return [...chain, ...rest.filter(({ isCa }) => isCa)];
    chain.push(issuer);
    rest = rest.filter((other) => other !== issuer);
  }
}

/** The one private key in a file, from PKCS#8, PKCS#1 or SEC1. */
export function readPrivateKey(content: FileContent): PrivateKey {
  try {
    const blocks = readBlocks(content);
    const keys = blocks.filter((block) => kindOf(block) === "key");
    if (keys.length > 1) throw new DerError(`the file holds ${keys.length} keys; leave only the one to use`);
    if (keys[0]) return parsePrivateKey(keys[0].der());
    if (!blocks.some((block) => kindOf(block) === "encrypted key")) throw new DerError(whatItHolds(blocks));
    throw new PkiError("KEY_ENCRYPTED", "the private key is encrypted; decrypt it with `openssl pkey -in FILE`");
  } catch (error) {
    if (!(error instanceof DerError)) throw error;
    throw new PkiError("KEY_MALFORMED", `cannot read the private key: ${error.message}`);
  }
}

export function certificatesToPem(certificates: readonly Pick<Certificate, "der">[]): string {
  return certificates.map(({ der }) => toPem("CERTIFICATE", der)).join("");
}

/** As PKCS#8. */
export function privateKeyToPem(key: PrivateKey): string {
  return toPem("PRIVATE KEY", key.pkcs8);
}

type Kind = "certificate" | "key" | "encrypted key" | "PKCS#7" | "PKCS#12" | "other";

function kindOf(block: Block): Kind {
  if (block.label === undefined) return kindOfDer(block.der());
  if (/^(X509 )?CERTIFICATE$/.test(block.label)) return "certificate";
  if (block.encrypted || block.label === "ENCRYPTED PRIVATE KEY") return "encrypted key";
  if (/^((RSA|EC) )?PRIVATE KEY$/.test(block.label)) return "key";
  return block.label === "PKCS7" ? "PKCS#7" : "other";
}

/** Bare DER has no label, but its first two fields tell the formats apart. */
function kindOfDer(der: Uint8Array): Kind {
  const fields = DerReader.inside(der);
  const first = fields.element();
  if (first.tag === Tag.oid) return "PKCS#7";
  if (first.tag === Tag.integer) return first.content[0] === 3 ? "PKCS#12" : "key";
  if (fields.nextIs(Tag.octetString)) return "encrypted key";
  return fields.nextIs(Tag.sequence) ? "certificate" : "other";
}

function whatItHolds(blocks: readonly Block[]): string {
  const [block] = blocks;
  if (!block) return "the file is empty, or neither PEM nor DER";
  const kind = kindOf(block);
  if (kind === "PKCS#12") return "the file is PKCS#12; convert it with `openssl pkcs12 -in FILE -nodes`";
  if (kind === "PKCS#7") return "the file is PKCS#7; convert it with `openssl pkcs7 -in FILE -print_certs`";
  if (block.label === "TRUSTED CERTIFICATE")
    return "the file has trust settings; drop them with `openssl x509 -in FILE`";
  const found = new Set(blocks.map((each) => each.label ?? `DER (${kindOf(each)})`));
  return `the file holds only ${[...found].slice(0, 5).join(", ")}`;
}

/** Goes by structure, since tools and people put the wrong label on keys. */
function parsePrivateKey(der: Uint8Array): PrivateKey {
  const fields = DerReader.inside(der);
  fields.smallInteger();
  if (fields.nextIs(Tag.integer)) return wrapInPkcs8(sequence(oid(Oid.rsa), encode(Tag.null)), der);
  if (fields.nextIs(Tag.octetString)) {
    fields.read(Tag.octetString);
    if (!fields.nextIs(constructed(0))) throw new DerError("the EC key does not name its curve");
    return wrapInPkcs8(sequence(oid(Oid.ecPublicKey), fields.read(constructed(0))), der);
  }
  return wrapInPkcs8(fields.element(Tag.sequence).encoded, fields.read(Tag.octetString));
}

function wrapInPkcs8(identifier: Uint8Array, key: Uint8Array): PrivateKey {
  const algorithm = readKeyAlgorithm(DerReader.inside(identifier));
  if (algorithm === "unsupported") throw new PkiError("KEY_UNSUPPORTED", `the private key is not ${SUPPORTED_KEYS}`);
  return { algorithm, pkcs8: sequence(integer(0), identifier, encode(Tag.octetString, key)) };
}
