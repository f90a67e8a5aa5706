/** The keys that can be generated. */
export const KEY_TYPES = [
  "ecdsa-p256",
  "ecdsa-p384",
  "ecdsa-p521",
  "rsa-2048",
  "rsa-3072",
  "rsa-4096",
  "ed25519",
] as const;
export type KeyType = (typeof KEY_TYPES)[number];
export const DEFAULT_KEY_TYPE: KeyType = "ecdsa-p256";

export type KeyAlgorithm = "ecdsa-p256" | "ecdsa-p384" | "ecdsa-p521" | "rsa" | "ed25519";

export interface PublicKey {
  /** A bundle may hold roots with keys that we cannot use. They are read, and refused if a chain needs them. */
  readonly algorithm: KeyAlgorithm | "unsupported";
  /** The whole SubjectPublicKeyInfo. */
  readonly spki: Uint8Array;
  /** The curve point, or PKCS#1's RSAPublicKey. */
  readonly bytes: Uint8Array;
  readonly bits: number;
}

export interface PrivateKey {
  readonly algorithm: KeyAlgorithm;
  readonly pkcs8: Uint8Array;
}
