// How X.509 names keys and signatures: RFC 4055 (RSA), RFC 5480 and RFC 5758 (ECDSA), RFC 8410 (Ed25519).
import type { HashName, SignatureAlgorithm as UsableAlgorithm } from "../crypto/provider.ts";
import { constructed, DerError, DerReader, Tag } from "./der.ts";
import { encode, oid, sequence } from "./der-writer.ts";
import type { KeyAlgorithm, PublicKey } from "./key-types.ts";
import { Oid } from "./oids.ts";

export type { HashName };
export type SignatureAlgorithm = UsableAlgorithm | { name: "unsupported"; description: string };

const SIGNATURES: ReadonlyMap<string, SignatureAlgorithm> = new Map([
  ["1.2.840.10045.4.3.2", { name: "ecdsa", hash: "sha256" }],
  ["1.2.840.10045.4.3.3", { name: "ecdsa", hash: "sha384" }],
  ["1.2.840.10045.4.3.4", { name: "ecdsa", hash: "sha512" }],
  ["1.2.840.113549.1.1.11", { name: "rsa-pkcs1", hash: "sha256" }],
  ["1.2.840.113549.1.1.12", { name: "rsa-pkcs1", hash: "sha384" }],
  ["1.2.840.113549.1.1.13", { name: "rsa-pkcs1", hash: "sha512" }],
  [Oid.ed25519, { name: "ed25519" }],
  ["1.2.840.113549.1.1.4", { name: "unsupported", description: "RSA with MD5" }],
  ["1.2.840.113549.1.1.5", { name: "unsupported", description: "RSA with SHA-1" }],
  ["1.2.840.10045.4.1", { name: "unsupported", description: "ECDSA with SHA-1" }],
]);

const HASHES: ReadonlyMap<string, HashName> = new Map([
  ["2.16.840.1.101.3.4.2.1", "sha256"],
  ["2.16.840.1.101.3.4.2.2", "sha384"],
  ["2.16.840.1.101.3.4.2.3", "sha512"],
]);

const DEFAULT_PSS_SALT_BYTES = 20;

const CURVES: ReadonlyMap<string, KeyAlgorithm> = new Map([
  ["1.2.840.10045.3.1.7", "ecdsa-p256"],
  ["1.3.132.0.34", "ecdsa-p384"],
  ["1.3.132.0.35", "ecdsa-p521"],
]);

const CURVE_BITS = { "ecdsa-p256": 256, "ecdsa-p384": 384, "ecdsa-p521": 521, ed25519: 256, unsupported: 0 } as const;

export function parseSignatureAlgorithm(identifier: Uint8Array): SignatureAlgorithm {
  const fields = DerReader.inside(identifier);
  const id = fields.oid();
  if (id === Oid.rsaPss) return parsePss(fields.enter());
  const algorithm = SIGNATURES.get(id) ?? { name: "unsupported", description: id };
  if (algorithm.name === "unsupported") return algorithm;
  if (fields.nextIs(Tag.null)) fields.read(Tag.null);
  fields.finish();
  return algorithm;
}

/** RFC 4055 §3.1. The hash and the mask default to SHA-1, so both must be given, and be the same. */
function parsePss(parameters: DerReader): SignatureAlgorithm {
  const other = { name: "unsupported", description: "RSA-PSS with SHA-1, or with two hashes" } as const;
  const [hashField, maskField, saltField] = [0, 1, 2].map((n) =>
    parameters.nextIs(constructed(n)) ? parameters.enter(constructed(n)) : undefined,
  );
  if (!hashField || !maskField || !parameters.done) return other;
  const hash = HASHES.get(hashField.enter().oid());
  const mask = maskField.enter();
  if (!hash || mask.oid() !== Oid.mgf1 || HASHES.get(mask.enter().oid()) !== hash) return other;
  return { name: "rsa-pss", hash, saltLength: saltField?.smallInteger() ?? DEFAULT_PSS_SALT_BYTES };
}

/** The AlgorithmIdentifier of a signature by such a key. */
export function encodeSignatureAlgorithm(key: KeyAlgorithm, hash: HashName): Uint8Array {
  if (key === "ed25519") return sequence(oid(Oid.ed25519));
  const kind = key === "rsa" ? "rsa-pkcs1" : "ecdsa";
  const [id] = [...SIGNATURES].find(([, known]) => known.name === kind && "hash" in known && known.hash === hash)!;
  return key === "rsa" ? sequence(oid(id), encode(Tag.null)) : sequence(oid(id));
}

/** The hash that matches a key's strength. */
export function hashFor(key: KeyAlgorithm): HashName {
  if (key === "ecdsa-p384") return "sha384";
  return key === "ecdsa-p521" ? "sha512" : "sha256";
}

/** Whether a key of this kind can have made such a signature. */
export function signsWith(key: PublicKey, signature: SignatureAlgorithm): boolean {
  return key.algorithm !== "unsupported" && key.algorithm.split("-")[0] === signature.name.split("-")[0];
}

/** Reads the inside of a key's AlgorithmIdentifier. */
export function readKeyAlgorithm(fields: DerReader): KeyAlgorithm | "unsupported" {
  const id = fields.oid();
  if (id === Oid.rsa) return "rsa";
  if (id === Oid.ed25519) return "ed25519";
  return (id === Oid.ecPublicKey && fields.nextIs(Tag.oid) && CURVES.get(fields.oid())) || "unsupported";
}

export function parsePublicKey(spki: Uint8Array): PublicKey {
  const fields = DerReader.inside(spki);
  const algorithm = readKeyAlgorithm(fields.enter());
  const bytes = fields.byteAlignedBits();
  fields.finish();
  if (algorithm === "ed25519" && bytes.length !== 32) throw new DerError("an Ed25519 key is not 32 bytes long");
  if (algorithm !== "rsa") return { algorithm, spki, bytes, bits: CURVE_BITS[algorithm] };

  const numbers = DerReader.inside(bytes);
  const modulus = numbers.unsigned();
  const exponent = numbers.smallInteger();
  numbers.finish();
  // With an exponent of 1, anyone can sign.
  if (exponent < 3 || exponent % 2 === 0) throw new DerError("an RSA exponent is invalid");
  return { algorithm, spki, bytes, bits: modulus.length * 8 - (Math.clz32(modulus[0]!) - 24) };
}

const MIN_RSA_BITS = 2048;
/** A larger modulus would let a peer spend our CPU. */
const MAX_RSA_BITS = 8192;

export const SUPPORTED_KEYS = `ECDSA P-256, P-384 or P-521, Ed25519, or RSA of ${MIN_RSA_BITS} to ${MAX_RSA_BITS} bits`;

/** Why the key cannot be used, if it cannot. */
export function keyFault({ algorithm, bits }: PublicKey): string | undefined {
  if (algorithm === "unsupported") return `a key that is not ${SUPPORTED_KEYS}`;
  if (algorithm !== "rsa" || (bits >= MIN_RSA_BITS && bits <= MAX_RSA_BITS)) return undefined;
  return `an RSA key of ${bits} bits; use ${SUPPORTED_KEYS}`;
}
