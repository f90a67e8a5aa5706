import crypto from "node:crypto";
import { createRequire } from "node:module";
import { addon, forgottenKeys, loadedAddon } from "./addon.ts";
import { concat, fromHex } from "./bytes.ts";
import { diffieHellman, type NistCurve, uncompressedPoint, withRandomScalar } from "./diffie-hellman.ts";
import { nobleMlKem } from "./noble-adapters.ts";
import type { KeyExchange, KeyExchangeName, KeyShare } from "./provider.ts";

export const OPENSSL_CURVES = { p256: "prime256v1", p384: "secp384r1", p521: "secp521r1" } as const;

const X25519_PKCS8_PREFIX = fromHex("302e020100300506032b656e04220420");

const [X25519, ML_KEM] = [0, 1];
const hasAddon = !(addon instanceof Error);
const [opensslMajor = 0, opensslMinor = 0] = process.versions.openssl.split(".").map(Number);
const hasNativeMlKem = hasAddon && (opensslMajor > 3 || opensslMinor >= 5);

/** Where the addon writes a secret, off V8's heap, until `takeSecret` moves it. */
const stagedSecret = new Uint8Array(new ArrayBuffer(32));

function takeSecret(valid: boolean): Uint8Array {
  const secret = stagedSecret.slice();
  stagedSecret.fill(0);
  if (!valid) throw new Error("the peer's key share is invalid");
  return secret;
}

/** Through node:crypto, making and collecting the key objects would cost half as much again as the mathematics. */
class AddonShare implements KeyShare {
  readonly publicKey: Uint8Array;
  #key: number | undefined;

  constructor(kind: number, length: number) {
    this.publicKey = Buffer.allocUnsafe(length);
    this.#key = loadedAddon.createShare(kind, this.publicKey);
    forgottenKeys.register(this, this.#key, this);
  }

  finish(answer: Uint8Array): Uint8Array {
    const key = this.#key;
    if (key === undefined) throw new Error("a key share serves once");
    this.#key = undefined;
    forgottenKeys.unregister(this);
    try {
      return takeSecret(loadedAddon.finishShare(key, answer, stagedSecret));
    } finally {
      loadedAddon.destroyKey(key);
    }
  }
}

// OpenSSL refuses the all-zero result that a point of small order gives.
const x25519 = diffieHellman((random) => {
  if (hasAddon && !random) return new AddonShare(X25519, 32);
  const key = concat(X25519_PKCS8_PREFIX, (random ?? crypto.randomBytes)(32)) as Buffer;
  const privateKey = crypto.createPrivateKey({ key, format: "der", type: "pkcs8" });
  key.fill(0);
  return {
    publicKey: crypto.createPublicKey(privateKey).export({ format: "der", type: "spki" }).subarray(-32),
    finish(answer) {
      const x = Buffer.from(answer).toString("base64url");
      const publicKey = crypto.createPublicKey({ key: { kty: "OKP", crv: "X25519", x }, format: "jwk" });
      return crypto.diffieHellman({ privateKey, publicKey });
    },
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

/** For a missing addon, an OpenSSL before 3.5, or a caller's own randomness. */
function mlKemFallback(): KeyExchange {
  portableMlKem ??= nobleMlKem(
    createRequire(import.meta.url)("@noble/post-quantum/ml-kem.js").ml_kem768,
    crypto.randomBytes,
  );
  return portableMlKem;
}

const mlKem: KeyExchange = {
  offer: (random) => (random || !hasNativeMlKem ? mlKemFallback().offer(random) : new AddonShare(ML_KEM, 1184)),
  answer(offer, random) {
    if (random || !hasNativeMlKem) return mlKemFallback().answer(offer, random);
    const answer = Buffer.allocUnsafe(1088);
    return { answer, secret: takeSecret(loadedAddon.encapsulate(offer, answer, stagedSecret)) };
  },
};

export const nativeKeyExchanges: Record<KeyExchangeName, KeyExchange> = {
  x25519,
  p256: nist("p256"),
  p384: nist("p384"),
  p521: nist("p521"),
  "ml-kem-768": mlKem,
};
