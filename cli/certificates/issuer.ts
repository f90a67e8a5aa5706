// From flags to an Issuer.
import { readFileSync } from "node:fs";
import type { ChallengeSolver, ChallengeType } from "../../shared/acme/challenge.ts";
import { dns01 } from "../../shared/acme/dns.ts";
import { scriptDnsProvider } from "../../shared/acme/dns-script.ts";
import { createAcmeIssuer } from "../../shared/acme/issuer.ts";
import type { StoredAccountOptions } from "../../shared/acme/stored-account.ts";
import { type Logger, messageOf } from "../../shared/log.ts";
import { certificatesToPem, readCertificates } from "../../shared/pki/files.ts";
import type { Issuer } from "../../shared/pki/issuer.ts";
import { readToken } from "../../shared/pki/issuers/http.ts";
import type { CertificateCache } from "../../shared/pki/on-demand/cache.ts";
import type { Wanted } from "../../shared/pki/on-demand/obtain.ts";
import { EAB_KEY_VARIABLE, type IssuerFlags, type OrderFlags } from "./options.ts";

/** How this command can answer the challenges that need a listener, and which it tries unless told otherwise. */
export interface Listeners {
  solvers: Partial<Record<ChallengeType, ChallengeSolver>>;
  defaults: readonly ChallengeType[];
}

export function usesAcme({ issuer, acmeDirectory }: IssuerFlags): boolean {
  return issuer ? issuer === "acme" : acmeDirectory !== undefined;
}

export interface OpenIssuer extends Issuer {
  /** An order that was given up still has DNS records to remove. Call this before the process exits. */
  finish(): Promise<void>;
}

export async function issuerFromFlags(
  flags: OrderFlags,
  cache: CertificateCache,
  log: Logger,
  listeners: Listeners,
): Promise<OpenIssuer> {
  const issuer = await open(flags, cache, log, listeners);
  const orders = new Set<Promise<unknown>>();
  return {
    ...issuer,
    issue(request) {
      const order = issuer.issue(request);
      orders.add(order);
      return order.finally(() => orders.delete(order));
    },
    async finish() {
      await Promise.allSettled(orders);
      issuer.close?.();
    },
  };
}

async function open(flags: OrderFlags, cache: CertificateCache, log: Logger, listeners: Listeners): Promise<Issuer> {
  if (usesAcme(flags)) {
    if (flags.lifetime !== undefined) throw new Error("an ACME CA sets the lifetime itself; see --acme-profile");
    const { preferredChain, acmeProfile: profile, timeout: timeoutMs } = flags;
    const solvers = solversFor(flags, listeners);
    return createAcmeIssuer({ ...accountOptions(flags, cache), solvers, preferredChain, profile, timeoutMs, log });
  }
  const { acmeDirectory, acmeCa, acmeEabKid, acmeProfile, challenge, dnsScript, preferredChain, issuerFile } = flags;
  if (!flags.issuer && !issuerFile) throw new Error("choose an issuer: --issuer acme, --issuer local or --issuer-file");
  if (acmeDirectory ?? acmeCa ?? acmeEabKid ?? acmeProfile ?? challenge ?? dnsScript ?? preferredChain) {
    throw new Error("--acme-*, --challenge, --dns-script and --preferred-chain are only for --issuer acme");
  }
  if (!issuerFile) return (await import("./local-ca.ts")).openLocalCa(cache);
  const content = readFlagFile("--issuer-file", issuerFile, (bytes) => bytes);
  return (await import("./issuer-file.ts")).openIssuerFile(issuerFile, content, log);
}

export function accountOptions(flags: IssuerFlags, cache: CertificateCache): StoredAccountOptions {
  const { acmeDirectory: directoryUrl, acmeCa, acceptTos, email, acmeEabKid: kid, acmeEabKeyFile } = flags;
  if (!directoryUrl) throw new Error("ACME needs --acme-directory, the URL that your CA gives; there is no default");
  const hmacKey = acmeEabKeyFile
    ? readFlagFile("--acme-eab-key-file", acmeEabKeyFile, (bytes) => readToken("the file", bytes))
    : process.env[EAB_KEY_VARIABLE]?.trim();
  if (kid ? !hmacKey : acmeEabKeyFile) {
    throw new Error(`an external account needs --acme-eab-kid, and --acme-eab-key-file or $${EAB_KEY_VARIABLE}`);
  }
  return {
    directoryUrl,
    cache,
    ca: acmeCa && readFlagFile("--acme-ca", acmeCa, (bytes) => certificatesToPem(readCertificates(bytes))),
    acceptTerms: acceptTos,
    contact: email,
    externalAccount: kid && hmacKey ? { kid: kid.trim(), hmacKey } : undefined,
  };
}

export function wantedFromFlags(flags: OrderFlags): Omit<Wanted, "issuer" | "names"> {
  const { keyType, lifetime, renewBefore, timeout } = flags;
  return { keyType, lifetimeMs: lifetime, renewBeforeMs: renewBefore, timeoutMs: timeout };
}

export function checkWildcards(flags: OrderFlags, domains: readonly string[]): void {
  const wildcard = domains.find((domain) => domain.startsWith("*"));
  if (wildcard && usesAcme(flags) && !flags.dnsScript) {
    throw new Error(`only dns-01 can prove the wildcard ${wildcard}; give --dns-script`);
  }
}

export function readFlagFile<T>(flag: string, path: string, read: (content: Buffer) => T): T {
  try {
    return read(readFileSync(path));
  } catch (error) {
    throw new Error(`${flag} ${path}: ${messageOf(error)}`);
  }
}

function solversFor(flags: OrderFlags, { solvers, defaults }: Listeners): ChallengeSolver[] {
  const { challenge, dnsScript, dnsResolver: resolvers, dnsWait: propagationTimeoutMs } = flags;
  const dns = dnsScript ? dns01(scriptDnsProvider(dnsScript), { resolvers, propagationTimeoutMs }) : undefined;
  return (challenge ?? (dns ? [dns.type] : defaults)).map((type) => {
    const solver = type === "dns-01" ? dns : solvers[type];
    if (solver) return solver;
    throw new Error(`--challenge ${type} needs ${type === "dns-01" ? "--dns-script" : "--http-listen"}`);
  });
}
