// Writes certificates with @peculiar/x509, which is too heavy for the sidecar.
import "reflect-metadata";
import { createHash, randomBytes, sign, type webcrypto } from "node:crypto";
import * as x509 from "@peculiar/x509";
import { toHex } from "../../crypto/bytes.ts";
import { hashFor } from "../algorithms.ts";
import { type Certificate, parseCertificate } from "../certificate.ts";
import { encodeAltNames, type Names } from "../csr.ts";
import type { PrivateKey, PublicKey } from "../key-types.ts";
import { publicKeyOf, toKeyObject } from "../keys.ts";
import { Oid } from "../oids.ts";

/** A CA's key, wherever it is kept. */
export interface CaSigner {
  readonly publicKey: PublicKey;
  /** RSA with PKCS#1 v1.5 and SHA-256; ECDSA with the curve's own hash, as r and s joined; or Ed25519. */
  sign(data: Uint8Array, signal?: AbortSignal): Promise<Uint8Array>;
}

export interface CertificateContent {
  /** Attributes by short name, the most general first. */
  subject: Record<string, string | undefined>;
  names?: Names;
  publicKey: PublicKey;
  notBefore: number;
  notAfter: number;
  isCa?: boolean;
  extensions?: readonly { oid: string; critical: boolean; value: Uint8Array }[];
}

export function localSigner(key: PrivateKey): CaSigner {
  const options = { key: toKeyObject(key), dsaEncoding: "ieee-p1363" } as const;
  const hash = key.algorithm === "ed25519" ? null : hashFor(key.algorithm);
  return { publicKey: publicKeyOf(key), sign: async (data) => sign(hash, data, options) };
}

/** Self-signed when there is no `issuer`. */
export async function writeCertificate(
  content: CertificateContent,
  signer: CaSigner,
  issuer?: Certificate,
  signal?: AbortSignal,
): Promise<Certificate> {
  const attributes = Object.entries(content.subject).filter(([, value]) => value !== undefined);
  // The typed form keeps the library from reading `#` or `\` in a value as an escape.
  const subject = new x509.Name(
    attributes.map(([type, value]) => ({
      [type]: [type === "C" ? { printableString: value } : { utf8String: value }],
    })),
  );
  // The library signs through WebCrypto. This stands in for it, so that the key can also be in a vault.
  const subtle = {
    sign: async (_algorithm: unknown, _key: unknown, data: ArrayBuffer) =>
      new Uint8Array(await signer.sign(new Uint8Array(data), signal)).buffer,
  };
  const written = await x509.X509CertificateGenerator.create(
    {
      serialNumber: randomBytes(16).toString("hex"),
      subject,
      issuer: issuer ? new x509.Name(own(issuer.subject.der)) : subject,
      notBefore: wholeSeconds(content.notBefore),
      notAfter: wholeSeconds(content.notAfter),
      publicKey: own(content.publicKey.spki),
      signingKey: { algorithm: webCryptoAlgorithm(signer.publicKey) } as webcrypto.CryptoKey,
      extensions: extensionsFor(content, attributes.length > 0, issuer),
    },
    { subtle } as unknown as webcrypto.Crypto,
  );
  return parseCertificate(new Uint8Array(written.rawData));
}

function extensionsFor(content: CertificateContent, hasSubject: boolean, issuer?: Certificate): x509.Extension[] {
  const { isCa = false, publicKey, names = {}, extensions = [] } = content;
  const { digitalSignature, keyEncipherment, keyCertSign, cRLSign } = x509.KeyUsageFlags;
  const leafUsage = digitalSignature | (publicKey.algorithm === "rsa" ? keyEncipherment : 0);
  const list: x509.Extension[] = [
    new x509.BasicConstraintsExtension(isCa, undefined, true),
    new x509.KeyUsagesExtension(isCa ? keyCertSign | cRLSign : leafUsage, true),
    new x509.SubjectKeyIdentifierExtension(createHash("sha256").update(publicKey.bytes).digest("hex").slice(0, 40)),
  ];
  if (issuer?.subjectKeyId) list.push(new x509.AuthorityKeyIdentifierExtension(toHex(issuer.subjectKeyId)));
  if (!isCa) list.push(new x509.ExtendedKeyUsageExtension([Oid.serverAuth, Oid.clientAuth]));
  const altNames = encodeAltNames(names);
  if (altNames) list.push(new x509.Extension(Oid.subjectAltName, !hasSubject, own(altNames)));
  return [...list, ...extensions.map(({ oid, critical, value }) => new x509.Extension(oid, critical, own(value)))];
}

function webCryptoAlgorithm({ algorithm }: PublicKey): object {
  if (algorithm === "ed25519") return { name: "Ed25519" };
  if (algorithm === "rsa" || algorithm === "unsupported")
    return { name: "RSASSA-PKCS1-v1_5", hash: { name: "SHA-256" } };
  const hash = { name: hashFor(algorithm).replace("sha", "SHA-") };
  return { name: "ECDSA", namedCurve: algorithm.replace("ecdsa-p", "P-"), hash };
}

const own = (bytes: Uint8Array): ArrayBuffer => new Uint8Array(bytes).buffer;
const wholeSeconds = (time: number): Date => new Date(time - (time % 1000));
