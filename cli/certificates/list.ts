import { messageOf } from "../../shared/log.ts";
import { formatTime } from "../../shared/pki/errors.ts";
import type { CertificateCache } from "../../shared/pki/on-demand/cache.ts";
import { dueTime } from "../../shared/pki/on-demand/obtain.ts";
import { listStored, loadStored } from "../../shared/pki/on-demand/stored.ts";
import { chainEnd } from "../../shared/pki/renewal.ts";
import { type OutputOptions, print, table } from "../cluster/options.ts";
import { openCache } from "./cache.ts";
import type { CacheFlags } from "./options.ts";

interface Listed {
  name: string;
  status: "valid" | "due" | "expired" | "unreadable";
  domains?: string[];
  serial?: string;
  notAfter?: string;
  issuer?: string | undefined;
  error?: string;
}

/** Reads only the cache: no issuer is asked. */
export async function listCertificates(flags: CacheFlags & OutputOptions): Promise<void> {
  const cache = openCache(flags);
  const listed: Listed[] = [];
  for (const name of await listStored(cache)) listed.push(...(await describe(cache, name)));
  const rows = listed.map(({ name, status, domains, notAfter = "-", issuer, error }) =>
    // Names are a CA's words, and must not reach a terminal as control codes.
    [name, status, notAfter, domains?.join(",") ?? "-", error ?? issuer ?? "-"].map((cell) =>
      cell.replace(/\p{Cc}/gu, "?"),
    ),
  );
  const heading = ["NAME", "STATUS", "EXPIRES", "DOMAINS", "ISSUER"];
  print(flags, listed, rows.length > 0 ? table(heading, rows) : "The cache holds no certificates.");
}

async function describe(cache: CertificateCache, name: string): Promise<Listed[]> {
  try {
    const stored = await loadStored(cache, name);
    if (!stored) return [];
    const { dnsNames, ipAddresses, uris, serial } = stored.chain[0]!;
    const end = chainEnd(stored.chain);
    const status = end <= Date.now() ? "expired" : dueTime(stored, {}) <= Date.now() ? "due" : "valid";
    const domains = [...dnsNames, ...ipAddresses, ...uris];
    return [{ name, status, domains, serial, notAfter: formatTime(end), issuer: stored.issuer }];
  } catch (error) {
    return [{ name, status: "unreadable", error: messageOf(error) }];
  }
}
