import crypto, { type KeyObject, type SignKeyObjectInput } from "node:crypto";
import { nativeAead } from "./native-aead.ts";
import { nativeHmac } from "./native-hmac.ts";
import { nativeKeyExchanges, OPENSSL_CURVES } from "./native-key-exchange.ts";
import {
  algorithmFitsKey,
  type CryptoProvider,
  CURVE_BITS,
  HASH_LENGTHS,
  type KeyType,
  type PrivateKey,
  type PublicKey,
  type SignatureAlgorithm,
} from "./provider.ts";

function typeOf(key: KeyObject): KeyType {
  const { asymmetricKeyType: type, asymmetricKeyDetails: details } = key;
  if (type === "rsa" || type === "ed25519") return type;
  const curve = (["p256", "p384", "p521"] as const).find((name) => OPENSSL_CURVES[name] === details?.namedCurve);
  if (!curve) throw new Error(`${details?.namedCurve ?? type} keys are not supported`);
  return curve;
}

function hashOf(algorithm: SignatureAlgorithm): string | null {
  return algorithm.name === "ed25519" ? null : algorithm.hash;
}

function withPadding(key: KeyObject, algorithm: SignatureAlgorithm): KeyObject | SignKeyObjectInput {
  if (algorithm.name !== "rsa-pss") return key;
  const saltLength = algorithm.saltLength ?? HASH_LENGTHS[algorithm.hash];
  return { key, padding: crypto.constants.RSA_PKCS1_PSS_PADDING, saltLength };
}

function publicKeyOf(key: KeyObject, spki: Uint8Array): PublicKey {
  const type = typeOf(key);
  return {
    type,
    bits: type === "rsa" ? key.asymmetricKeyDetails!.modulusLength! : CURVE_BITS[type],
    spki,
    verify(algorithm, data, signature) {
      if (!algorithmFitsKey(algorithm, type)) return false;
      try {
        return crypto.verify(hashOf(algorithm), data, withPadding(key, algorithm), signature);
      } catch {
        return false;
      }
    },
  };
}

function privateKeyOf(key: KeyObject): PrivateKey {
  const publicPart = crypto.createPublicKey(key);
  const publicKey = publicKeyOf(publicPart, publicPart.export({ format: "der", type: "spki" }));
  return {
    publicKey,
    sign(algorithm, data) {
      if (!algorithmFitsKey(algorithm, publicKey.type)) {
        throw new Error(`a ${publicKey.type} key cannot sign with ${algorithm.name}`);
      }
      return crypto.sign(hashOf(algorithm), data, withPadding(key, algorithm));
    },
    exportPkcs8: () => key.export({ format: "der", type: "pkcs8" }),
  };
}

function generate(type: KeyType, modulusLength: number): KeyObject {
  if (type === "rsa") return crypto.generateKeyPairSync("rsa", { modulusLength }).privateKey;
  if (type === "ed25519") return crypto.generateKeyPairSync("ed25519").privateKey;
  return crypto.generateKeyPairSync("ec", { namedCurve: OPENSSL_CURVES[type] }).privateKey;
}

/** node:crypto and the C addon. It never answers with a promise. */
export const nativeProvider: CryptoProvider = {
  name: "native",
  random: (length) => crypto.randomBytes(length),
  allocate: (length) => Buffer.allocUnsafe(length),
  hash: (name, data) => crypto.hash(name, data, "buffer"),
  runningHash(name) {
    const hash = crypto.createHash(name);
    return { update: (data) => void hash.update(data), digest: () => hash.copy().digest() };
  },
  hmac: nativeHmac,
  equal: (a, b) => a.length === b.length && crypto.timingSafeEqual(a, b),
  aead: nativeAead,
  keyExchange: (name) => nativeKeyExchanges[name],
  importPublicKey: (spki) =>
    publicKeyOf(crypto.createPublicKey({ key: spki as Buffer, format: "der", type: "spki" }), spki),
  importPrivateKey: (pkcs8) =>
    privateKeyOf(crypto.createPrivateKey({ key: pkcs8 as Buffer, format: "der", type: "pkcs8" })),
  generateKey: (type, rsaBits = 2048) => privateKeyOf(generate(type, rsaBits)),
};
