import { createHash } from "node:crypto";
import type { Random } from "../../crypto/provider.ts";

/** The same bytes for the same seed. */
export function seededRandom(seed: number): Random {
  let draws = 0;
  return (outputLength) =>
    new Uint8Array(createHash("shake256", { outputLength }).update(`${seed} ${draws++}`).digest());
}
