import { PkiError, quote } from "../errors.ts";

/** Named texts: certificates with their keys, accounts, locks. Several processes may share one cache. */
export interface CertificateCache {
  get(name: string): Promise<string | undefined>;
  /** A reader sees the old text or the new one, never part of either. */
  put(name: string, text: string): Promise<void>;
  /** Like `put`, but only if the name is free. Of several callers, exactly one gets true. */
  add(name: string, text: string): Promise<boolean>;
  delete(name: string): Promise<void>;
  list(): Promise<string[]>;
}

/** What is both a file name with no path in it and a key of a Kubernetes Secret. */
export function isCacheName(name: string): boolean {
  return /^\w[\w.-]{0,239}$/.test(name);
}

export function checkCacheName(name: string): string {
  if (isCacheName(name)) return name;
  throw new PkiError("REQUEST_INVALID", `${quote(name)} cannot name a cache entry: use letters, digits, _ . and -`);
}

/** The entry, made if there is none. Processes that race all end up with the same one. */
export async function getOrAdd(cache: CertificateCache, name: string, make: () => Promise<string>): Promise<string> {
  const existing = await cache.get(name);
  if (existing !== undefined) return existing;
  const made = await make();
  if (await cache.add(name, made)) return made;
  const theirs = await cache.get(name);
  if (theirs === undefined) throw new PkiError("CACHE_FAILED", `${name} is in the cache, but cannot be read`);
  return theirs;
}

export class MemoryCache implements CertificateCache {
  readonly #entries = new Map<string, string>();

  async get(name: string): Promise<string | undefined> {
    return this.#entries.get(checkCacheName(name));
  }

  async put(name: string, text: string): Promise<void> {
    this.#entries.set(checkCacheName(name), text);
  }

  async add(name: string, text: string): Promise<boolean> {
    if (this.#entries.has(checkCacheName(name))) return false;
    this.#entries.set(name, text);
    return true;
  }

  async delete(name: string): Promise<void> {
    this.#entries.delete(checkCacheName(name));
  }

  async list(): Promise<string[]> {
    return [...this.#entries.keys()].sort();
  }
}
