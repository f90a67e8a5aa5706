// What the TLS engine and the certificate checks need from a cryptographic library.

/** The native provider always answers at once. RSA in WebCrypto, and outside signers, answer later. */
export type MaybePromise<T> = T | Promise<T>;

export type HashName = "sha256" | "sha384" | "sha512";
export type AeadName = "aes-128-gcm" | "aes-256-gcm" | "chacha20-poly1305";
export type KeyType = "p256" | "p384" | "p521" | "ed25519" | "rsa";
export type KeyExchangeName = "x25519" | "p256" | "p384" | "p521" | "ml-kem-768";

/** ECDSA signatures are in DER. RSA-PSS uses MGF1 with the same hash; its salt is as long as the hash by default. */
export type SignatureAlgorithm =
  | { name: "ecdsa" | "rsa-pkcs1"; hash: HashName }
  | { name: "rsa-pss"; hash: HashName; saltLength?: number }
  | { name: "ed25519" };

export interface PublicKey {
  readonly type: KeyType;
  /** The size of the RSA modulus or of the curve. */
  readonly bits: number;
  /** The SubjectPublicKeyInfo, in DER. */
  readonly spki: Uint8Array;
  /** False, never an exception, for a malformed signature or an algorithm that does not fit the key. */
  verify(algorithm: SignatureAlgorithm, data: Uint8Array, signature: Uint8Array): MaybePromise<boolean>;
}

/** A private key, which may live elsewhere: in a KMS, say. `data` is the message, not its hash. */
export interface Signer {
  sign(algorithm: SignatureAlgorithm, data: Uint8Array): MaybePromise<Uint8Array>;
}

export interface PrivateKey extends Signer {
  readonly publicKey: PublicKey;
}

export interface RunningHash {
  update(data: Uint8Array): void;
  /** The hash of everything so far. More can be added afterwards. */
  digest(): Uint8Array;
}

export const AEAD_TAG_LENGTH = 16;

/**
 * One key, used in place. The additional data is `buffer[header, start)`, the text is `buffer[start, end)` and the tag
 * follows the text. The nonce is the IV XOR `sequence`.
 */
export interface Aead {
  seal(buffer: Uint8Array, header: number, start: number, end: number, sequence: number): void;
  /** When the tag is wrong, zeroes the text and returns false. */
  open(buffer: Uint8Array, header: number, start: number, end: number, sequence: number): boolean;
  destroy(): void;
}

export type Random = (length: number) => Uint8Array;

export interface KeyShare {
  readonly publicKey: Uint8Array;
  /** The shared secret. Throws when the answer is not a valid point or ciphertext. */
  finish(answer: Uint8Array): Uint8Array;
}

/** Diffie-Hellman or a KEM. Without `random`, keys come from the provider's own generator, which is faster. */
export interface KeyExchange {
  offer(random?: Random): KeyShare;
  /** Throws when the offer is not a valid public key. */
  answer(offer: Uint8Array, random?: Random): { answer: Uint8Array; secret: Uint8Array };
}

export interface CryptoProvider {
  readonly name: string;
  random: Random;
  /** Memory that the caller will overwrite. The native provider gives a Buffer. */
  allocate(length: number): Uint8Array;
  hash(name: HashName, data: Uint8Array): Uint8Array;
  runningHash(name: HashName): RunningHash;
  hmac(name: HashName, key: Uint8Array, data: Uint8Array): Uint8Array;
  /** Compares in a time that does not depend on the contents. */
  equal(a: Uint8Array, b: Uint8Array): boolean;
  /** Copies the key and the 12-byte IV, so the caller may wipe them. */
  aead(name: AeadName, key: Uint8Array, iv: Uint8Array): Aead;
  keyExchange(name: KeyExchangeName): KeyExchange;
  /** Throws for a malformed key, or one that is not a `KeyType`. */
  importPublicKey(spki: Uint8Array): PublicKey;
  /** Takes an unencrypted PKCS#8 key in DER. Throws like `importPublicKey`. */
  importPrivateKey(pkcs8: Uint8Array): PrivateKey;
}

export const HASH_LENGTHS: Readonly<Record<HashName, number>> = { sha256: 32, sha384: 48, sha512: 64 };
export const CURVE_BITS = { p256: 256, p384: 384, p521: 521, ed25519: 256 } as const;

export function algorithmFitsKey(algorithm: SignatureAlgorithm, type: KeyType): boolean {
  if (type === "rsa") return algorithm.name === "rsa-pkcs1" || algorithm.name === "rsa-pss";
  return algorithm.name === (type === "ed25519" ? "ed25519" : "ecdsa");
}

/** Goes on at once when the value is there, so that a caller whose steps are all synchronous stays synchronous. */
export function andThen<T, U>(value: MaybePromise<T>, next: (value: T) => MaybePromise<U>): MaybePromise<U> {
  return isPromise(value) ? Promise.resolve(value).then(next) : next(value);
}

export function isPromise<T>(value: MaybePromise<T>): value is Promise<T> {
  return typeof (value as Promise<T> | undefined)?.then === "function";
}

/** RFC 8017 wants an RSA signature as long as the modulus. OpenSSL's PSS would take one without its leading zeros. */
export function signatureFitsKey(signature: Uint8Array, type: KeyType, bits: number): boolean {
  return type !== "rsa" || signature.length === Math.ceil(bits / 8);
}
