import { gcm } from "@noble/ciphers/aes.js";
import { chacha20poly1305 } from "@noble/ciphers/chacha.js";
import { equalBytes } from "@noble/ciphers/utils.js";
import { x25519 } from "@noble/curves/ed25519.js";
import { hmac } from "@noble/hashes/hmac.js";
import { randomBytes } from "@noble/hashes/utils.js";
import { ml_kem768 } from "@noble/post-quantum/ml-kem.js";
import { diffieHellman, type NistCurve, uncompressedPoint, withRandomScalar } from "./diffie-hellman.ts";
import { NobleAead, nobleMlKem } from "./noble-adapters.ts";
import { CURVES, HASHES, importPrivateKey, importPublicKey } from "./portable-keys.ts";
import type { CryptoProvider, KeyExchange, KeyExchangeName, KeyShare } from "./provider.ts";

function shareOf(scalar: Uint8Array, publicKey: Uint8Array, agree: (answer: Uint8Array) => Uint8Array): KeyShare {
  return {
    publicKey,
    finish(answer) {
      try {
        return agree(answer);
      } finally {
        scalar.fill(0);
      }
    },
  };
}

function nist(name: NistCurve): KeyExchange {
  const curve = CURVES[name];
  return diffieHellman((random = randomBytes) =>
    withRandomScalar(name, random, (scalar) =>
      shareOf(scalar, curve.getPublicKey(scalar, false), (answer) =>
        curve.getSharedSecret(scalar, uncompressedPoint(name, answer), true).subarray(1),
      ),
    ),
  );
}

const keyExchanges: Record<KeyExchangeName, KeyExchange> = {
  x25519: diffieHellman((random = randomBytes) => {
    const scalar = random(32);
    return shareOf(scalar, x25519.getPublicKey(scalar), (answer) => x25519.getSharedSecret(scalar, answer));
  }),
  p256: nist("p256"),
  p384: nist("p384"),
  p521: nist("p521"),
  "ml-kem-768": nobleMlKem(ml_kem768, randomBytes),
};

/** @noble, with WebCrypto for RSA. It imports nothing from Node, and only RSA answers with a promise. */
export const portableProvider: CryptoProvider = {
  name: "portable",
  random: (length) => randomBytes(length),
  allocate: (length) => new Uint8Array(length),
  hash: (name, data) => HASHES[name](data),
  runningHash(name) {
    const hash = HASHES[name].create();
    return { update: (data) => void hash.update(data), digest: () => hash.clone().digest() };
  },
  hmac: (name, key, data) => hmac(HASHES[name], key, data),
  equal: equalBytes,
  aead: (name, key, iv) => new NobleAead({ gcm, chacha20poly1305 }, name, key, iv),
  keyExchange: (name) => keyExchanges[name],
  importPublicKey,
  importPrivateKey,
};
