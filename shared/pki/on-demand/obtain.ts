// Whether a cached certificate will do, and getting another. Shared by the hooks and by `postern cert`.
import type { Certificate } from "../certificate.ts";
import { listAltNames, type Names } from "../csr.ts";
import { CLOCK_SKEW_MS, type Issuer, type RenewalWindow } from "../issuer.ts";
import { DEFAULT_KEY_TYPE, type KeyPair, type KeyType } from "../keys.ts";
import { CertificateManager } from "../manager.ts";
import { chainEnd, renewalTime } from "../renewal.ts";
import type { StoredCertificate } from "./stored.ts";

export const DEFAULT_LIFETIME_MS = 30 * 24 * 3_600_000;
export const DEFAULT_TIMEOUT_MS = 5 * 60_000;

export interface Wanted {
  issuer: Issuer;
  names: Names;
  /** Without these two, a renewal asks for what was asked before. */
  keyType?: KeyType | undefined;
  lifetimeMs?: number | undefined;
  renewBeforeMs?: number | undefined;
  timeoutMs?: number | undefined;
}

export function isInDate({ chain }: KeyPair, now: number): boolean {
  return chain[0]!.notBefore <= now + CLOCK_SKEW_MS && now < chainEnd(chain);
}

export function lifeOf({ chain, obtainedAt }: StoredCertificate): number {
  return chainEnd(chain) - obtainedAt;
}

export function hasNames({ chain }: KeyPair, names: Names): boolean {
  const present = listAltNames(chain[0]!);
  return listAltNames(names).every((name) => present.includes(name));
}

/** When to replace a certificate: at once if something else is wanted now, else at the earliest time given. */
export function dueTime(
  stored: StoredCertificate,
  wanted: Pick<Wanted, "keyType" | "renewBeforeMs"> & { issuer?: Pick<Issuer, "name"> },
  window?: RenewalWindow,
): number {
  const differs = <T>(was: T | undefined, is: T | undefined): boolean => !!was && !!is && was !== is;
  if (differs(stored.issuer, wanted.issuer?.name) || differs(stored.keyType, wanted.keyType)) return 0;
  const notAfter = chainEnd(stored.chain);
  // The serial stands in for chance, so that every replica and every run picks the same moment.
  const chance = Number.parseInt(stored.chain[0]!.serial.slice(-4), 16) / 0x10000;
  const usual = renewalTime(stored.obtainedAt, notAfter, () => chance);
  const advised = window && window.start + chance * (window.end - window.start);
  // A margin longer than the certificate's life would renew it without end.
  const margin = wanted.renewBeforeMs;
  const chosen = margin !== undefined && margin < 0.9 * lifeOf(stored) ? notAfter - margin : undefined;
  if (advised === undefined || advised >= notAfter) return chosen ?? usual;
  return Math.min(advised, chosen ?? advised);
}

/** Makes a key and has it certified. */
export async function obtain(
  wanted: Wanted,
  previous: StoredCertificate | undefined,
  signal: AbortSignal,
): Promise<StoredCertificate> {
  signal.throwIfAborted();
  const { issuer, names, timeoutMs = DEFAULT_TIMEOUT_MS } = wanted;
  const keyType = wanted.keyType ?? previous?.keyType ?? DEFAULT_KEY_TYPE;
  const lifetimeMs = wanted.lifetimeMs ?? previous?.lifetimeMs ?? DEFAULT_LIFETIME_MS;
  const replaces: Certificate | undefined = previous?.issuer === issuer.name ? previous.chain[0] : undefined;
  // For one request only: its schedule knows nothing of caches or of an issuer's advice.
  const manager = new CertificateManager({
    issuer: { issue: (request) => issuer.issue({ ...request, replaces }) },
    timeoutMs,
  });
  const stop = (): void => manager.close();
  signal.addEventListener("abort", stop);
  try {
    const { chain, key } = await manager.issue("on demand", { names, keyType, lifetimeMs });
    return { chain, key, issuer: issuer.name, keyType, lifetimeMs, obtainedAt: Date.now() };
  } finally {
    signal.removeEventListener("abort", stop);
    stop();
  }
}
