import crypto, { type KeyObject } from "node:crypto";
import { createRequire } from "node:module";
import { concat, fromHex } from "./bytes.ts";
import { diffieHellman, type NistCurve, uncompressedPoint, withRandomScalar } from "./diffie-hellman.ts";
import { nobleMlKem } from "./noble-adapters.ts";
import type { KeyExchange, KeyExchangeName } from "./provider.ts";

export const OPENSSL_CURVES = { p256: "prime256v1", p384: "secp384r1", p521: "secp521r1" } as const;

const X25519_PKCS8_PREFIX = fromHex("302e020100300506032b656e04220420");

// Raw key formats skip OpenSSL's decoders, which cost more than the key exchange itself. Older Nodes lack them.
const hasRawKeys = ((): boolean => {
  try {
    return importRaw("x25519", new Uint8Array(32)) !== undefined;
  } catch {
    return false;
  }
})();

function importRaw(type: "x25519" | "ml-kem-768", key: Uint8Array): KeyObject {
  return crypto.createPublicKey({ key: key as Buffer, format: "raw-public", asymmetricKeyType: type });
}

function importX25519(key: Uint8Array): KeyObject {
  if (hasRawKeys) return importRaw("x25519", key);
  const x = Buffer.from(key).toString("base64url");
  return crypto.createPublicKey({ key: { kty: "OKP", crv: "X25519", x }, format: "jwk" });
}

function exportX25519(key: KeyObject): Uint8Array {
  return hasRawKeys ? key.export({ format: "raw-public" }) : key.export({ format: "der", type: "spki" }).subarray(-32);
}

function x25519Pair(scalar: Uint8Array | undefined): { privateKey: KeyObject; publicKey: KeyObject } {
  if (!scalar) return crypto.generateKeyPairSync("x25519");
  const key = concat(X25519_PKCS8_PREFIX, scalar) as Buffer;
  const privateKey = crypto.createPrivateKey({ key, format: "der", type: "pkcs8" });
  return { privateKey, publicKey: crypto.createPublicKey(privateKey) };
}

// OpenSSL refuses the all-zero result that a point of small order gives.
const x25519 = diffieHellman((random) => {
  const { privateKey, publicKey } = x25519Pair(random?.(32));
  return {
    publicKey: exportX25519(publicKey),
    finish: (answer) => crypto.diffieHellman({ privateKey, publicKey: importX25519(answer) }),
  };
});

function nist(curve: NistCurve): KeyExchange {
  return diffieHellman((random) => {
    const ecdh = crypto.createECDH(OPENSSL_CURVES[curve]);
    if (random) withRandomScalar(curve, random, (scalar) => ecdh.setPrivateKey(scalar));
    else ecdh.generateKeys();
    return { publicKey: ecdh.getPublicKey(), finish: (answer) => ecdh.computeSecret(uncompressedPoint(curve, answer)) };
  });
}

let portableMlKem: KeyExchange | undefined;

/** For an older Node, and for a caller's own randomness, which OpenSSL's ML-KEM cannot be given through Node. */
function mlKemFallback(): KeyExchange {
  portableMlKem ??= nobleMlKem(
    createRequire(import.meta.url)("@noble/post-quantum/ml-kem.js").ml_kem768,
    crypto.randomBytes,
  );
  return portableMlKem;
}

const mlKem: KeyExchange = {
  offer(random) {
    if (random || !hasRawKeys) return mlKemFallback().offer(random);
    const { privateKey, publicKey } = crypto.generateKeyPairSync("ml-kem-768");
    return {
      publicKey: publicKey.export({ format: "raw-public" }),
      finish: (answer) => crypto.decapsulate(privateKey, answer),
    };
  },
  answer(offer, random) {
    if (random || !hasRawKeys) return mlKemFallback().answer(offer, random);
    const { ciphertext, sharedKey } = crypto.encapsulate(importRaw("ml-kem-768", offer));
    return { answer: ciphertext, secret: sharedKey };
  },
};

export const nativeKeyExchanges: Record<KeyExchangeName, KeyExchange> = {
  x25519,
  p256: nist("p256"),
  p384: nist("p384"),
  p521: nist("p521"),
  "ml-kem-768": mlKem,
};
