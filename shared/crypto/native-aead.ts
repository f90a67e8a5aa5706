import { createRequire } from "node:module";
import { addon, forgottenKeys, loadedAddon } from "./addon.ts";
import { NobleAead, type NobleCiphers } from "./noble-adapters.ts";
import type { Aead, AeadName } from "./provider.ts";

const CIPHER_INDEXES: Record<AeadName, number> = { "aes-128-gcm": 0, "aes-256-gcm": 1, "chacha20-poly1305": 2 };
const DESTROYED = -1;

// Small arrays live on V8's heap, and handing one to C would move it, leaving behind a copy that we cannot wipe.
const staging = new Uint8Array(new ArrayBuffer(44));
const stagedIv = staging.subarray(32);
const stagedKeys: Record<number, Uint8Array> = { 16: staging.subarray(0, 16), 32: staging.subarray(0, 32) };

class AddonAead implements Aead {
  #key: number;

  constructor(name: AeadName, key: Uint8Array, iv: Uint8Array) {
    const stagedKey = stagedKeys[key.length];
    if (!stagedKey || iv.length !== stagedIv.length) throw new RangeError("the key or IV has the wrong length");
    stagedKey.set(key);
    stagedIv.set(iv);
    try {
      this.#key = loadedAddon.createKey(CIPHER_INDEXES[name], stagedKey, stagedIv);
    } finally {
      staging.fill(0);
    }
    forgottenKeys.register(this, this.#key, this);
  }

  seal(buffer: Uint8Array, header: number, start: number, end: number, sequence: number): void {
    loadedAddon.seal(this.#key, buffer, header, start, end, sequence);
  }

  open(buffer: Uint8Array, header: number, start: number, end: number, sequence: number): boolean {
    return loadedAddon.open(this.#key, buffer, header, start, end, sequence);
  }

  destroy(): void {
    if (this.#key === DESTROYED) return;
    forgottenKeys.unregister(this);
    loadedAddon.destroyKey(this.#key);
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
