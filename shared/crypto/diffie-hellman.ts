import type { KeyExchange, KeyShare, Random } from "./provider.ts";

export type NistCurve = "p256" | "p384" | "p521";
const SCALAR_LENGTHS = { p256: 32, p384: 48, p521: 66 } as const;

/** In Diffie-Hellman both sides do the same, so answering is offering and finishing at once. */
export function diffieHellman(offer: (random?: Random) => KeyShare): KeyExchange {
  return {
    offer,
    answer(theirs, random) {
      const share = offer(random);
      return { answer: share.publicKey, secret: share.finish(theirs) };
    },
  };
}

/** A scalar outside the curve's order comes up once in 2^32 draws at worst; a broken generator must not hang us. */
const MAX_DRAWS = 8;

/** Draws scalars until `use` accepts one. */
export function withRandomScalar<T>(curve: NistCurve, random: Random, use: (scalar: Uint8Array) => T): T {
  for (let draw = 1; ; draw++) {
    const scalar = random(SCALAR_LENGTHS[curve]);
    if (curve === "p521") scalar[0]! &= 1;
    try {
      return use(scalar);
    } catch (error) {
      if (draw === MAX_DRAWS) throw error;
    }
  }
}

/** Both libraries also take compressed points, which TLS 1.3 forbids (RFC 8446 §4.2.8.2). */
export function uncompressedPoint(curve: NistCurve, point: Uint8Array): Uint8Array {
  if (point[0] !== 4 || point.length !== 1 + 2 * SCALAR_LENGTHS[curve]) throw new Error("not an uncompressed point");
  return point;
}
