// The @noble modules are passed in, so that the native provider loads them only when it has to fall back.
import type { ml_kem768 } from "@noble/post-quantum/ml-kem.js";
import { AEAD_TAG_LENGTH, type Aead, type AeadName, type KeyExchange, type Random } from "./provider.ts";

type NobleCipher = (
  key: Uint8Array,
  nonce: Uint8Array,
  additionalData: Uint8Array,
) => { encrypt(text: Uint8Array): Uint8Array; decrypt(sealed: Uint8Array): Uint8Array };

export interface NobleCiphers {
  gcm: NobleCipher;
  chacha20poly1305: NobleCipher;
}

export class NobleAead implements Aead {
  readonly #cipher: NobleCipher;
  readonly #key: Uint8Array;
  readonly #iv: Uint8Array;
  #destroyed = false;

  constructor(ciphers: NobleCiphers, name: AeadName, key: Uint8Array, iv: Uint8Array) {
    if (key.length !== (name === "aes-128-gcm" ? 16 : 32) || iv.length !== 12) {
      throw new RangeError("the key or IV has the wrong length");
    }
    this.#cipher = name === "chacha20-poly1305" ? ciphers.chacha20poly1305 : ciphers.gcm;
    this.#key = new Uint8Array(key);
    this.#iv = new Uint8Array(iv);
  }

  seal(buffer: Uint8Array, header: number, start: number, end: number, sequence: number): void {
    buffer.set(this.#prepare(buffer, header, start, end, sequence).encrypt(buffer.subarray(start, end)), start);
  }

  open(buffer: Uint8Array, header: number, start: number, end: number, sequence: number): boolean {
    const cipher = this.#prepare(buffer, header, start, end, sequence);
    try {
      const text = cipher.decrypt(buffer.subarray(start, end + AEAD_TAG_LENGTH));
      buffer.set(text, start);
      text.fill(0);
      return true;
    } catch {
      buffer.fill(0, start, end);
      return false;
    }
  }

  destroy(): void {
    this.#destroyed = true;
    this.#key.fill(0);
    this.#iv.fill(0);
  }

  #prepare(buffer: Uint8Array, header: number, start: number, end: number, sequence: number): ReturnType<NobleCipher> {
    if (this.#destroyed) throw new RangeError("no such key");
    const whole = [header, start, end, sequence].every((value) => Number.isSafeInteger(value) && value >= 0);
    if (!whole || header > start || start > end || end + AEAD_TAG_LENGTH > buffer.length) {
      throw new RangeError("an offset or the sequence number is out of range");
    }
    const nonce = new Uint8Array(this.#iv);
    for (let i = 11, rest = sequence; rest > 0; i--, rest = Math.floor(rest / 256)) nonce[i]! ^= rest % 256;
    return this.#cipher(this.#key, nonce, buffer.subarray(header, start));
  }
}

export function nobleMlKem(kem: typeof ml_kem768, systemRandom: Random): KeyExchange {
  return {
    offer(random = systemRandom) {
      const { publicKey, secretKey } = kem.keygen(random(64));
      return {
        publicKey,
        finish(answer) {
          try {
            return kem.decapsulate(answer, secretKey);
          } finally {
            secretKey.fill(0);
          }
        },
      };
    },
    answer(offer, random = systemRandom) {
      const { cipherText, sharedSecret } = kem.encapsulate(offer, random(32));
      return { answer: cipherText, secret: sharedSecret };
    },
  };
}
