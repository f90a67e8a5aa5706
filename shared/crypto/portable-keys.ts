import { ed25519 } from "@noble/curves/ed25519.js";
import { p256, p384, p521 } from "@noble/curves/nist.js";
import { sha256, sha384, sha512 } from "@noble/hashes/sha2.js";
import { decodePkcs8, decodeSpki, encodeSpki, rsaBitsOf, rsaPublicKeyOf } from "./key-encoding.ts";
import {
  algorithmFitsKey,
  CURVE_BITS,
  HASH_LENGTHS,
  type KeyType,
  type PrivateKey,
  type PublicKey,
  type SignatureAlgorithm,
  signatureFitsKey,
} from "./provider.ts";

export const HASHES = { sha256, sha384, sha512 };
export const CURVES = { p256, p384, p521 };

// X.509 and TLS allow either S, and pair any hash with any curve.
const ECDSA = { prehash: false, lowS: false, format: "der" } as const;

type Hashed = Exclude<SignatureAlgorithm, { name: "ed25519" }>;

function webCryptoRsa(algorithm: Hashed): { name: string; hash: string; saltLength: number } {
  return {
    name: algorithm.name === "rsa-pss" ? "RSA-PSS" : "RSASSA-PKCS1-v1_5",
    hash: `SHA-${algorithm.hash.slice(3)}`,
    saltLength: (algorithm.name === "rsa-pss" ? algorithm.saltLength : undefined) ?? HASH_LENGTHS[algorithm.hash],
  };
}

async function verifyRsa(spki: Uint8Array, algorithm: Hashed, data: Uint8Array, signed: Uint8Array): Promise<boolean> {
  const parameters = webCryptoRsa(algorithm);
  const key = await crypto.subtle.importKey("spki", new Uint8Array(spki), parameters, false, ["verify"]);
  return crypto.subtle.verify(parameters, key, new Uint8Array(signed), new Uint8Array(data));
}

async function signRsa(pkcs8: Uint8Array<ArrayBuffer>, algorithm: Hashed, data: Uint8Array): Promise<Uint8Array> {
  const parameters = webCryptoRsa(algorithm);
  const key = await crypto.subtle.importKey("pkcs8", pkcs8, parameters, false, ["sign"]);
  return new Uint8Array(await crypto.subtle.sign(parameters, key, new Uint8Array(data)));
}

export function importPublicKey(spki: Uint8Array): PublicKey {
  const { type, key } = decodeSpki(spki);
  if (type !== "rsa") (type === "ed25519" ? ed25519 : CURVES[type]).Point.fromBytes(key);
  const bits = type === "rsa" ? rsaBitsOf(key) : CURVE_BITS[type];
  return {
    type,
    bits,
    spki,
    verify(algorithm, data, signature) {
      if (!algorithmFitsKey(algorithm, type) || !signatureFitsKey(signature, type, bits)) return false;
      if (type === "rsa") return verifyRsa(spki, algorithm as Hashed, data, signature).catch(() => false);
      try {
        if (type === "ed25519") return ed25519.verify(signature, data, key, { zip215: false });
        return CURVES[type].verify(signature, HASHES[(algorithm as Hashed).hash](data), key, ECDSA);
      } catch {
        return false;
      }
    },
  };
}

function publicPartOf(type: KeyType, key: Uint8Array): Uint8Array {
  if (type === "rsa") return rsaPublicKeyOf(key);
  return type === "ed25519" ? ed25519.getPublicKey(key) : CURVES[type].getPublicKey(key, false);
}

export function importPrivateKey(der: Uint8Array): PrivateKey {
  const pkcs8 = new Uint8Array(der);
  const { type, key } = decodePkcs8(pkcs8);
  return {
    publicKey: importPublicKey(encodeSpki(type, publicPartOf(type, key))),
    sign(algorithm, data) {
      if (!algorithmFitsKey(algorithm, type)) throw new Error(`a ${type} key cannot sign with ${algorithm.name}`);
      if (type === "rsa") return signRsa(pkcs8, algorithm as Hashed, data);
      if (type === "ed25519") return ed25519.sign(data, key);
      return CURVES[type].sign(HASHES[(algorithm as Hashed).hash](data), key, { ...ECDSA, extraEntropy: true });
    },
  };
}
