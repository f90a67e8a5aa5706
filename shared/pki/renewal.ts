// When to renew, and when to try again. Pure, with the clock and chance as parameters.
import type { Certificate } from "./certificate.ts";

/** Of the life. It only ever brings renewal forward, and spreads out proxies that started together. */
const JITTER = 0.1;
/** However short the certificates that an issuer gives, it is not asked more often than this. */
const MIN_RENEWAL_GAP_MS = 1000;
const FIRST_BACKOFF_MS = 500;
export const MAX_BACKOFF_MS = 60_000;

/** When the first certificate in a chain ends. */
export function chainEnd(chain: readonly Pick<Certificate, "notAfter">[]): number {
  return Math.min(...chain.map(({ notAfter }) => notAfter));
}

/**
 * Two thirds through the life that is left at `obtainedAt`. Counting from notBefore instead would make a short,
 * backdated certificate due the moment it arrives.
 */
export function renewalTime(obtainedAt: number, notAfter: number, random: () => number = Math.random): number {
  const life = notAfter - obtainedAt;
  return obtainedAt + Math.max(MIN_RENEWAL_GAP_MS, Math.floor(life * (2 / 3 - JITTER * random())));
}

/** The wait after so many failures in a row: doubling up to a limit, of which the second half is left to chance. */
export function backoffMs(failures: number, random: () => number = Math.random, maxMs = MAX_BACKOFF_MS): number {
  const ceiling = Math.min(maxMs, FIRST_BACKOFF_MS * 2 ** (failures - 1));
  return Math.floor((ceiling * (1 + random())) / 2);
}
