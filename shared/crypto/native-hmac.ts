import { createHmac } from "node:crypto";
import { addon, loadedAddon } from "./addon.ts";
import { HASH_LENGTHS, type HashName } from "./provider.ts";

const HASH_INDEXES: Record<HashName, number> = { sha256: 0, sha384: 1, sha512: 2 };

/** Room for every input of a key schedule. Small arrays live on V8's heap, and handing one to C would move it. */
const scratch = new Uint8Array(512);

/** The hashes whose kept context still holds a key. */
const keyed = new Set<HashName>();

/** Once after each run of HMACs, since a change of key is half the cost of one. */
function forgetKeys(): void {
  for (const name of keyed) loadedAddon.hmac(HASH_INDEXES[name], scratch, 1, 1);
  keyed.clear();
}

/** A handshake takes some 25 HMACs a side, and node:crypto builds and collects a native object for each. */
export function nativeHmac(name: HashName, key: Uint8Array, data: Uint8Array): Uint8Array {
  const end = key.length + data.length;
  if (addon instanceof Error || end > scratch.length) return createHmac(name, key).update(data).digest();
  if (keyed.size === 0) queueMicrotask(forgetKeys);
  keyed.add(name);
  scratch.set(key);
  scratch.set(data, key.length);
  try {
    addon.hmac(HASH_INDEXES[name], scratch, key.length, end);
    return scratch.slice(0, HASH_LENGTHS[name]);
  } finally {
    scratch.fill(0, 0, Math.max(end, HASH_LENGTHS[name]));
  }
}
