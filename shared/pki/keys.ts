// Making and using keys, on node:crypto.
import {
  constants,
  createPrivateKey,
  createPublicKey,
  generateKeyPair,
  type KeyObject,
  sign,
  verify,
} from "node:crypto";
import { promisify } from "node:util";
import { encodeSignatureAlgorithm, hashFor, parsePublicKey, signsWith } from "./algorithms.ts";
import { type Certificate, describeCertificate, type Signed } from "./certificate.ts";
import { bitString, sequence } from "./der-writer.ts";
import { PkiError, quote } from "./errors.ts";
import { type FileContent, orderChain, readCertificates, readPrivateKey } from "./files.ts";
import { DEFAULT_KEY_TYPE, KEY_TYPES, type KeyType, type PrivateKey, type PublicKey } from "./key-types.ts";

export { DEFAULT_KEY_TYPE, KEY_TYPES, type KeyType, type PrivateKey };

/** A private key with its certificate first in the chain. */
export interface KeyPair {
  readonly chain: readonly Certificate[];
  readonly key: PrivateKey;
}

/** Runs off the main thread: an RSA key can take seconds. */
export async function generateKey(type: KeyType = DEFAULT_KEY_TYPE): Promise<PrivateKey> {
  if (!KEY_TYPES.includes(type)) {
    throw new PkiError("KEY_UNSUPPORTED", `the key type ${quote(String(type))} is not one of ${KEY_TYPES.join(", ")}`);
  }
  const generate = promisify(generateKeyPair);
  const size = type.replace(/^\D+/, "");
  const { privateKey } = await (type === "ed25519"
    ? generate("ed25519")
    : type.startsWith("rsa")
      ? generate("rsa", { modulusLength: Number(size) })
      : generate("ec", { namedCurve: `P-${size}` }));
  return readPrivateKey(privateKey.export({ type: "pkcs8", format: "der" }));
}

/** An issuer may first name the family of key that it wants, and only then the size. */
const MAX_KEY_REFUSALS = 2;

/** Calls `request` with a new key, and again with another type of key if the issuer answers that it needs one. */
export async function withAcceptedKey<T>(
  preferred: KeyType,
  request: (key: PrivateKey, type: KeyType) => Promise<T>,
): Promise<T> {
  let type = preferred;
  for (let refusals = 0; ; refusals++) {
    try {
      return await request(await generateKey(type), type);
    } catch (error) {
      const wanted = error instanceof PkiError && error.code === "KEY_TYPE_REFUSED" ? error.keyType : undefined;
      if (!wanted || wanted === type || refusals === MAX_KEY_REFUSALS) throw error;
      type = wanted;
    }
  }
}

/** Reads a chain and its key, which may be one file. The key says which certificate is the leaf. */
export function readKeyPair(certificateFile: FileContent, keyFile: FileContent): KeyPair {
  const certificates = readCertificates(certificateFile);
  const key = readPrivateKey(keyFile);
  const publicKey = publicKeyOf(key);
  const leaf = certificates.find((certificate) => isSameKey(certificate.publicKey, publicKey));
  if (leaf) return { chain: orderChain(leaf, certificates), key };
  const others = certificates.length > 1 ? ", nor to any other in its file" : "";
  const message = `the ${key.algorithm} private key does not belong to ${describeCertificate(certificates[0]!)}${others}`;
  throw new PkiError("KEY_MISMATCH", message);
}

export function publicKeyOf(key: PrivateKey): PublicKey {
  return parsePublicKey(createPublicKey(toKeyObject(key)).export({ type: "spki", format: "der" }));
}

/** One key has several encodings: a curve point may be compressed. */
export function isSameKey(a: PublicKey, b: PublicKey): boolean {
  try {
    return a.algorithm === b.algorithm && importPublicKey(a).equals(importPublicKey(b));
  } catch {
    return false;
  }
}

export function toKeyObject(key: PrivateKey): KeyObject {
  try {
    return createPrivateKey({ key: Buffer.from(key.pkcs8), type: "pkcs8", format: "der" });
  } catch {
    throw new PkiError("KEY_MALFORMED", `the ${key.algorithm} private key is damaged`);
  }
}

/** Wraps the body of a CSR or a certificate in a signature. */
export function signBody(body: Uint8Array, key: PrivateKey): Uint8Array {
  const hash = hashFor(key.algorithm);
  const signature = sign(key.algorithm === "ed25519" ? null : hash, body, toKeyObject(key));
  return sequence(body, encodeSignatureAlgorithm(key.algorithm, hash), bitString(signature));
}

export function isSignedBy({ signedBytes, signatureAlgorithm: algorithm, signature }: Signed, key: PublicKey): boolean {
  if (!signsWith(key, algorithm)) return false;
  const pss = algorithm.name === "rsa-pss" && {
    padding: constants.RSA_PKCS1_PSS_PADDING,
    saltLength: algorithm.saltLength,
  };
  try {
    const options = { key: importPublicKey(key), ...pss };
    return verify("hash" in algorithm ? algorithm.hash : null, signedBytes, options, signature);
  } catch {
    return false;
  }
}

function importPublicKey({ spki }: PublicKey): KeyObject {
  return createPublicKey({ key: Buffer.from(spki), type: "spki", format: "der" });
}
