// A certificate in a cache: one PEM text with the key and the chain, so that the two can never be out of step.
import { messageOf } from "../../log.ts";
import { PkiError } from "../errors.ts";
import { certificatesToPem, privateKeyToPem } from "../files.ts";
import { type KeyPair, type KeyType, readKeyPair } from "../keys.ts";
import type { CertificateCache } from "./cache.ts";

export interface StoredCertificate extends KeyPair {
  readonly obtainedAt: number;
  /** What was asked, and of whom. Unknown for a pair that a person put in the cache. */
  readonly issuer?: string | undefined;
  readonly keyType?: KeyType | undefined;
  readonly lifetimeMs?: number | undefined;
}

/** PEM readers skip text outside the blocks, so other servers can use the file as it is. */
const HEADER = "# postern-certificate ";
const VERSION = 1;
const SUFFIX = ".pem";

export function fileOf(name: string): string {
  return name + SUFFIX;
}

export async function listStored(cache: CertificateCache): Promise<string[]> {
  return (await cache.list()).filter((file) => file.endsWith(SUFFIX)).map((file) => file.slice(0, -SUFFIX.length));
}

/** Throws for an entry that is there but cannot be used. */
export async function loadStored(cache: CertificateCache, name: string): Promise<StoredCertificate | undefined> {
  const text = await cache.get(fileOf(name));
  return text === undefined ? undefined : parse(text, fileOf(name));
}

/** Like `loadStored`, but a damaged entry gives way to its backup, or else counts as missing. */
export async function recoverStored(
  cache: CertificateCache,
  name: string,
  onDamage: (error: PkiError) => void,
): Promise<StoredCertificate | undefined> {
  for (const file of [fileOf(name), backupOf(name)]) {
    const text = await cache.get(file);
    if (text === undefined) return undefined;
    try {
      return parse(text, file);
    } catch (error) {
      if (!isDamage(error)) throw error;
      onDamage(error);
    }
  }
  return undefined;
}

/** What it replaces becomes the backup, unless that is damaged. */
export async function saveStored(cache: CertificateCache, name: string, stored: StoredCertificate): Promise<void> {
  const previous = await loadStored(cache, name).catch((error: unknown) => {
    if (!isDamage(error)) throw error;
  });
  const text = format(stored);
  if (previous && format(previous) !== text) await cache.put(backupOf(name), format(previous));
  await cache.put(fileOf(name), text);
}

/** Takes a revoked certificate out of use, and keeps it for the record. */
export async function retireStored(cache: CertificateCache, name: string, stored: StoredCertificate): Promise<void> {
  await cache.put(`${fileOf(name)}.revoked`, format(stored));
  await cache.delete(fileOf(name));
}

function backupOf(name: string): string {
  return `${fileOf(name)}.bak`;
}

function isDamage(error: unknown): error is PkiError {
  return error instanceof PkiError && error.code === "CACHE_DAMAGED";
}

function format({ chain, key, obtainedAt, issuer, keyType, lifetimeMs }: StoredCertificate): string {
  const header = JSON.stringify({ version: VERSION, issuer, obtainedAt: new Date(obtainedAt), keyType, lifetimeMs });
  return `${HEADER}${header}\n${privateKeyToPem(key)}${certificatesToPem(chain)}`;
}

interface Header extends Pick<StoredCertificate, "issuer" | "keyType" | "lifetimeMs"> {
  version?: number;
  obtainedAt?: string;
}

function parse(text: string, file: string): StoredCertificate {
  const { version = VERSION, issuer, keyType, lifetimeMs, obtainedAt = "" } = readHeader(text);
  // Not damage: what a later release wrote must not be overwritten.
  if (version !== VERSION) {
    throw new PkiError("CACHE_FAILED", `${file} has format ${version}, and this release reads only ${VERSION}`);
  }
  try {
    const pair = readKeyPair(text, text);
    return { ...pair, issuer, keyType, lifetimeMs, obtainedAt: Date.parse(obtainedAt) || pair.chain[0]!.notBefore };
  } catch (error) {
    throw new PkiError("CACHE_DAMAGED", `${file} in the cache is damaged: ${messageOf(error)}`);
  }
}

function readHeader(text: string): Header {
  const line = text.trimStart().split("\n", 1)[0]!;
  try {
    return line.startsWith(HEADER) ? { ...JSON.parse(line.slice(HEADER.length)) } : {};
  } catch {
    return {};
  }
}
