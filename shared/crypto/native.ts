import crypto, { type KeyObject, type SignKeyObjectInput } from "node:crypto";
import { nativeAead } from "./native-aead.ts";
import { nativeHmac } from "./native-hmac.ts";
import { nativeKeyExchanges, OPENSSL_CURVES } from "./native-key-exchange.ts";
import {
  algorithmFitsKey,
  type CryptoProvider,
  CURVE_BITS,
  HASH_LENGTHS,
  type HashName,
  type KeyType,
  type PrivateKey,
  type PublicKey,
  type RunningHash,
  type SignatureAlgorithm,
  signatureFitsKey,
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
  const bits = type === "rsa" ? key.asymmetricKeyDetails!.modulusLength! : CURVE_BITS[type];
  return {
    type,
    bits,
    spki,
    verify(algorithm, data, signature) {
      if (!algorithmFitsKey(algorithm, type) || !signatureFitsKey(signature, type, bits)) return false;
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
  };
}

/** A string is far cheaper for Node to return than a Buffer. */
function hash(name: HashName, data: Uint8Array): Uint8Array {
  const text = crypto.hash(name, data, "binary");
  const digest = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) digest[i] = text.charCodeAt(i);
  return digest;
}

/** Hashing a handshake's few kilobytes again costs less than copying a node:crypto Hash for each digest. */
function runningHash(name: HashName): RunningHash {
  let bytes = Buffer.allocUnsafe(4000);
  let length = 0;
  return {
    update(data) {
      if (length + data.length > bytes.length) bytes = Buffer.concat([bytes], 2 * (length + data.length));
      bytes.set(data, length);
      length += data.length;
    },
    digest: () => hash(name, bytes.subarray(0, length)),
  };
}

const randomPool = new Uint8Array(2048);
let randomUsed = randomPool.length;

/** A call into the generator costs as much for 4 bytes as for 2,000. What is handed out does not stay in the pool. */
function random(length: number): Uint8Array {
  if (length > 64) return crypto.randomBytes(length);
  if (randomUsed + length > randomPool.length) {
    crypto.randomFillSync(randomPool);
    randomUsed = 0;
  }
  const bytes = randomPool.slice(randomUsed, randomUsed + length);
  randomPool.fill(0, randomUsed, randomUsed + length);
  randomUsed += length;
  return bytes;
}

/** node:crypto and the C addon. It never answers with a promise. */
export const nativeProvider: CryptoProvider = {
  name: "native",
  random,
  allocate: (length) => Buffer.allocUnsafe(length),
  hash,
  runningHash,
  hmac: nativeHmac,
  equal: (a, b) => a.length === b.length && crypto.timingSafeEqual(a, b),
  aead: nativeAead,
  keyExchange: (name) => nativeKeyExchanges[name],
  importPublicKey: (spki) =>
    publicKeyOf(crypto.createPublicKey({ key: spki as Buffer, format: "der", type: "spki" }), spki),
  importPrivateKey: (pkcs8) =>
    privateKeyOf(crypto.createPrivateKey({ key: pkcs8 as Buffer, format: "der", type: "pkcs8" })),
};
