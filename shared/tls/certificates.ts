// Our own certificates: loading them, and choosing the one that a peer can use.
import { sameBytes } from "../crypto/bytes.ts";
import { type CryptoProvider, HASH_LENGTHS, type KeyType } from "../crypto/provider.ts";
import { type Certificate, describeCertificate } from "../pki/certificate.ts";
import { PkiError } from "../pki/errors.ts";
import { type FileContent, orderChain, readCertificates, readPrivateKey } from "../pki/files.ts";
import { matchesHost } from "../pki/names.ts";
import { describe, enabled, SCHEMES, type Scheme } from "./registry.ts";
import type { CertificateRequestInfo, CertifiedKey, ClientHelloInfo } from "./types.ts";

/** Reads a chain and its key, in PEM or DER, from one file or two. Throws a PkiError if they do not belong together. */
export function loadCertificate(
  provider: CryptoProvider,
  files: { cert: FileContent; key: FileContent },
): CertifiedKey {
  const certificates = readCertificates(files.cert);
  const { algorithm, pkcs8 } = readPrivateKey(files.key);
  let key: ReturnType<CryptoProvider["importPrivateKey"]>;
  try {
    key = provider.importPrivateKey(pkcs8);
  } catch {
    throw new PkiError("KEY_MALFORMED", `the ${algorithm} private key is damaged`);
  }
  const leaf = certificates.find(({ publicKey }) => sameBytes(publicKey.spki, key.publicKey.spki));
  if (leaf) return { chain: orderChain(leaf, certificates), key };
  const first = describeCertificate(certificates[0]!);
  throw new PkiError("KEY_MISMATCH", `the ${algorithm} private key does not belong to ${first}`);
}

export function keyTypeOf({ publicKey }: Certificate): KeyType | undefined {
  if (publicKey.algorithm === "unsupported") return undefined;
  return publicKey.algorithm.replace("ecdsa-", "") as KeyType;
}

/** The scheme that we would sign with, of those that the peer accepts. */
export function schemeFor(certified: CertifiedKey, accepted: readonly number[]): Scheme | undefined {
  const leaf = certified.chain[0];
  if (!leaf) throw new TypeError("a certificate chain is empty");
  const keyType = keyTypeOf(leaf);
  return enabled(SCHEMES, certified.signatureSchemes).find(
    (scheme) => scheme.keyType === keyType && accepted.includes(scheme.id) && isLargeEnough(leaf, scheme),
  );
}

/** PSS needs room for a hash and a salt as long. */
function isLargeEnough({ publicKey }: Certificate, { algorithm }: Scheme): boolean {
  return algorithm.name !== "rsa-pss" || publicKey.bits / 8 >= 2 * HASH_LENGTHS[algorithm.hash] + 2;
}

export type Support = { supported: true } | { supported: false; reason: string };

/** Whether the sender of a ClientHello or a CertificateRequest can use this certificate, and if not, why. */
export function supportsCertificate(peer: ClientHelloInfo | CertificateRequestInfo, certified: CertifiedKey): Support {
  const no = (reason: string): Support => ({ supported: false, reason });
  if (!schemeFor(certified, peer.signatureSchemes)) return no(schemeMismatch(certified, peer.signatureSchemes));
  const leaf = certified.chain[0]!;
  const serverName = "serverName" in peer ? peer.serverName : undefined;
  if (serverName !== undefined && !matchesHost(leaf, serverName)) {
    return no(`${describeCertificate(leaf)} is not valid for ${serverName}`);
  }
  const isAcceptable = ({ issuer }: Certificate): boolean => peer.acceptableCas.some((ca) => sameBytes(ca, issuer.der));
  if (peer.acceptableCas.length > 0 && !certified.chain.some(isAcceptable)) {
    return no(`${describeCertificate(leaf)} comes from none of the authorities that the peer accepts`);
  }
  return { supported: true };
}

export function schemeMismatch({ chain }: CertifiedKey, accepted: readonly number[]): string {
  const leaf = chain[0]!;
  const key = `the ${leaf.publicKey.algorithm} key of ${describeCertificate(leaf)}`;
  return `${key} can sign with none of the peer's schemes (${describe(SCHEMES, accepted)})`;
}
