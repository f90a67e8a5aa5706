import { createRequire } from "node:module";
import { type Addon, addon } from "./addon.ts";
import { NobleAead, type NobleCiphers } from "./noble-adapters.ts";
import type { Aead, AeadName } from "./provider.ts";

const CIPHER_INDEXES: Record<AeadName, number> = { "aes-128-gcm": 0, "aes-256-gcm": 1, "chacha20-poly1305": 2 };
const DESTROYED = -1;

// Only an AddonAead uses this, and none is made unless the addon loaded.
const native = addon as Addon;

/** Frees the contexts of connections that were dropped without being destroyed. */
const forgotten = new FinalizationRegistry<number>((key) => native.destroyKey(key));

class AddonAead implements Aead {
  #key: number;

  constructor(name: AeadName, key: Uint8Array, iv: Uint8Array) {
    this.#key = native.createKey(CIPHER_INDEXES[name], key, iv);
    forgotten.register(this, this.#key, this);
  }

  seal(buffer: Uint8Array, header: number, start: number, end: number, sequence: number): void {
    native.seal(this.#key, buffer, header, start, end, sequence);
  }

  open(buffer: Uint8Array, header: number, start: number, end: number, sequence: number): boolean {
    return native.open(this.#key, buffer, header, start, end, sequence);
  }

  destroy(): void {
    if (this.#key === DESTROYED) return;
    forgotten.unregister(this);
    native.destroyKey(this.#key);
    this.#key = DESTROYED;
  }
}

let fallback: NobleCiphers | undefined;

export function nativeAead(name: AeadName, key: Uint8Array, iv: Uint8Array): Aead {
  if (!(addon instanceof Error)) return new AddonAead(name, key, iv);
  if (!fallback) {
    process.emitWarning(`TLS records are encrypted in JavaScript, which is much slower: ${addon.message}`, {
      code: "POSTERN_NO_ADDON",
    });
    const require = createRequire(import.meta.url);
    fallback = {
      gcm: require("@noble/ciphers/aes.js").gcm,
      chacha20poly1305: require("@noble/ciphers/chacha.js").chacha20poly1305,
    };
  }
  return new NobleAead(fallback, name, key, iv);
}
