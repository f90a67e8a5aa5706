import { createHmac } from "node:crypto";
import { addon } from "./addon.ts";
import { HASH_LENGTHS, type HashName } from "./provider.ts";

const HASH_INDEXES: Record<HashName, number> = { sha256: 0, sha384: 1, sha512: 2 };

/** Room for every input of a key schedule. Small arrays live on V8's heap, and handing one to C would move it. */
const scratch = new Uint8Array(512);

/** A handshake takes some 25 HMACs a side, and node:crypto builds and collects a native object for each. */
export function nativeHmac(name: HashName, key: Uint8Array, data: Uint8Array): Uint8Array {
  const end = key.length + data.length;
  if (addon instanceof Error || end > scratch.length) return createHmac(name, key).update(data).digest();
  scratch.set(key);
  scratch.set(data, key.length);
  try {
    addon.hmac(HASH_INDEXES[name], scratch, key.length, end);
    return scratch.slice(0, HASH_LENGTHS[name]);
  } finally {
    scratch.fill(0);
  }
}
