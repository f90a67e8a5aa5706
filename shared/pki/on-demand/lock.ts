import { setTimeout as sleep } from "node:timers/promises";
import type { CertificateCache } from "./cache.ts";

/** How long the lock of a process that died stays in the way. */
const LEASE_MS = 30_000;
const POLL_MS = 500;

/**
 * Keeps processes that share a cache from ordering the same certificate at once. It spares rate limits and nothing
 * more depends on it: two that take over a dead one's lock together both get a good certificate.
 * With `optional`, the work goes ahead when the cache is out of order.
 */
export async function withLock<T>(
  cache: CertificateCache,
  name: string,
  { signal, optional = false }: { signal: AbortSignal; optional?: boolean },
  work: () => Promise<T>,
): Promise<T> {
  const lock = `${name}.lock`;
  try {
    await acquire(cache, lock, signal);
  } catch (error) {
    if (!optional || signal.aborted) throw error;
    return work();
  }
  let beat = Promise.resolve();
  // A missed beat only lets the lease run out.
  const heart = setInterval(() => {
    beat = cache.put(lock, stamp()).catch(() => {});
  }, LEASE_MS / 3).unref();
  try {
    return await work();
  } finally {
    clearInterval(heart);
    await beat;
    await cache.delete(lock).catch(() => {});
  }
}

async function acquire(cache: CertificateCache, lock: string, signal: AbortSignal): Promise<void> {
  while (!(await cache.add(lock, stamp()))) {
    const held = await cache.get(lock);
    const isLive = held === undefined || Math.abs(Date.now() - Date.parse(held.trim())) < LEASE_MS;
    if (!isLive) await cache.delete(lock);
    await sleep(POLL_MS, undefined, { signal });
  }
}

function stamp(): string {
  return `${new Date().toISOString()}\n`;
}
