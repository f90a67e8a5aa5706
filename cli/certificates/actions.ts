// What the subcommands of `postern cert` do.
import { addAbortListener } from "node:events";
import { AcmeClient } from "../../shared/acme/client.ts";
import { ChallengeResponder } from "../../shared/acme/responder.ts";
import { standaloneHttp01, standaloneTlsAlpn01 } from "../../shared/acme/standalone.ts";
import { StoredAccount } from "../../shared/acme/stored-account.ts";
import { createLogger, messageOf } from "../../shared/log.ts";
import type { Certificate } from "../../shared/pki/certificate.ts";
import { type Names, readCsr } from "../../shared/pki/csr.ts";
import { withDeadline } from "../../shared/pki/deadline.ts";
import { formatTime } from "../../shared/pki/errors.ts";
import { certificatesToPem, readChain } from "../../shared/pki/files.ts";
import type { Issuer, RevocationReason } from "../../shared/pki/issuer.ts";
import type { CertificateCache } from "../../shared/pki/on-demand/cache.ts";
import { entryName, namesFor, normalizeDomain } from "../../shared/pki/on-demand/hosts.ts";
import { Keeper } from "../../shared/pki/on-demand/keeper.ts";
import { DEFAULT_LIFETIME_MS, DEFAULT_TIMEOUT_MS } from "../../shared/pki/on-demand/obtain.ts";
import {
  fileOf,
  listStored,
  loadStored,
  recoverStored,
  retireStored,
  type StoredCertificate,
} from "../../shared/pki/on-demand/stored.ts";
import { chainEnd } from "../../shared/pki/renewal.ts";
import type { Address } from "../../sidecar/net/address.ts";
import { locate, openCache } from "./cache.ts";
import { accountOptions, checkWildcards, issuerFromFlags, readFlagFile, usesAcme, wantedFromFlags } from "./issuer.ts";
import type { IssuerFlags, OrderFlags } from "./options.ts";

export interface RenewFlags extends OrderFlags {
  httpListen?: Address;
  tlsListen?: Address;
  viaEdge?: boolean;
  force?: boolean;
}

interface Session {
  flags: RenewFlags;
  cache: CertificateCache;
  issuer: Issuer;
  signal: AbortSignal;
}

const log = createLogger("cert");
log.level = "warn";

export async function obtain(flags: RenewFlags & { domain?: string[]; csr?: string }): Promise<void> {
  const csr = flags.csr === undefined ? undefined : readFlagFile("--csr", flags.csr, readCsr);
  const domains = flags.domain?.map(normalizeDomain) ?? [];
  if (!csr && domains.length === 0) throw new Error("say what the certificate is for: --domain or --csr");
  checkWildcards(flags, csr?.dnsNames ?? domains);
  await withIssuer(flags, async (session) => {
    const { issuer, cache, signal } = session;
    if (csr) {
      const { lifetime: lifetimeMs = DEFAULT_LIFETIME_MS } = flags;
      process.stdout.write(certificatesToPem(await issuer.issue({ csr: csr.pem, lifetimeMs, signal })));
      return;
    }
    await keep(session, entryName(domains[0]!), namesFor(domains));
    if (flags.issuer === "local") console.log(`\n${(await import("./local-ca.ts")).trustInstructions(cache)}`);
  });
}

/** Goes on past a failure, so that one bad domain does not let the others expire. */
export async function renew(domains: string[], flags: RenewFlags): Promise<void> {
  await withIssuer(flags, async (session) => {
    const { cache, issuer, signal } = session;
    const named = domains.length > 0;
    const names = named ? domains.map(nameOf) : await listStored(cache);
    if (names.length === 0) console.log("The cache holds no certificates.");
    let failures = 0;
    for (const name of names) {
      try {
        const stored = (await recoverStored(cache, name, () => {})) ?? (await mustLoad(cache, name));
        const foreign = `comes from ${stored.issuer ?? "elsewhere"}, not from ${issuer.name}`;
        if (stored.issuer === issuer.name) await keep(session, name, namesOf(stored.chain[0]!));
        else if (named) throw new Error(`it ${foreign}; to change issuers, use postern cert obtain`);
        else console.log(`Skipped ${name}: it ${foreign}.`);
      } catch (error) {
        signal.throwIfAborted();
        failures++;
        console.error(`postern: ${name}: ${messageOf(error)}`);
      }
    }
    if (failures > 0) throw new Error(`${failures} of ${names.length} certificates could not be renewed`);
  });
}

export async function revoke(
  domain: string | undefined,
  flags: IssuerFlags & { cert?: string; reason: RevocationReason },
): Promise<void> {
  const { cert, reason } = flags;
  if ((domain === undefined) === (cert === undefined)) throw new Error("name either a domain or --cert");
  await withIssuer(flags, async ({ cache, issuer, signal }) => {
    if (!issuer.revoke) throw new Error(`${issuer.name} cannot revoke certificates`);
    const given = cert === undefined ? undefined : readFlagFile("--cert", cert, readChain)[0]!;
    const name = given ? await nameHolding(cache, given) : nameOf(domain!);
    const stored = name === undefined ? undefined : await mustLoad(cache, name);
    // Another issuer might revoke whatever it has under the same serial.
    if (stored?.issuer && stored.issuer !== issuer.name) {
      throw new Error(`${name} comes from ${stored.issuer}, not from ${issuer.name}`);
    }
    const certificate = given ?? stored!.chain[0]!;
    if (stored && reason === "keyCompromise" && usesAcme(flags)) {
      // Signing with the key proves the leak, and the CA then refuses that key to everyone.
      const client = new AcmeClient({ ...accountOptions(flags, cache), accountKey: stored.key });
      await client.revoke(certificate, { key: stored.key, reason, signal });
    } else await issuer.revoke(certificate, { reason, signal });
    console.log(`Revoked the certificate with serial ${certificate.serial}.`);
    if (stored) await retireStored(cache, name!, stored);
  });
}

export async function account(action: "show" | "change-key" | "deactivate", flags: IssuerFlags): Promise<void> {
  const stored = new StoredAccount(accountOptions(flags, openCache(flags)));
  const { url, status, contact } = await withDeadline(
    "the ACME server",
    DEFAULT_TIMEOUT_MS,
    undefined,
    async (signal) => {
      if (action === "show") return (await stored.existing(signal)).account;
      return action === "change-key" ? stored.changeKey(signal) : stored.deactivate(signal);
    },
  );
  console.log(`${url} is ${status}${contact?.length ? `; contact: ${contact.join(", ")}` : ""}.`);
  if (action === "change-key") console.log("It has a new key.");
}

/** A signal aborts the work rather than the process, so that DNS records and locks are cleaned up. */
async function withIssuer(flags: RenewFlags, work: (session: Session) => Promise<void>): Promise<void> {
  const cache = openCache(flags);
  const shared = flags.viaEdge ? new ChallengeResponder(cache) : undefined;
  const solvers = {
    "http-01": shared?.http01 ?? standaloneHttp01(flags.httpListen),
    "tls-alpn-01": shared?.tlsAlpn01 ?? standaloneTlsAlpn01(flags.tlsListen),
  };
  const usual = shared || (flags.tlsListen && !flags.httpListen) ? "tls-alpn-01" : "http-01";
  const issuer = await issuerFromFlags(flags, cache, log, { solvers, defaults: [usual] });
  const stop = new AbortController();
  for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => stop.abort(new Error(`stopped by ${signal}`)));
  try {
    await work({ flags, cache, issuer, signal: stop.signal });
  } finally {
    await issuer.finish();
  }
}

async function keep({ flags, cache, issuer, signal }: Session, name: string, names: Names): Promise<void> {
  signal.throwIfAborted();
  const keeper = new Keeper({ ...wantedFromFlags(flags), issuer, cache, name, names, log });
  using _ = addAbortListener(signal, () => void keeper.close());
  const { stored, renewed, renewAt } = await keeper.runOnce(flags.force === true).catch((error: unknown) => {
    signal.throwIfAborted();
    throw error;
  });
  const life = `valid until ${formatTime(chainEnd(stored.chain))}`;
  if (renewed) console.log(`Obtained ${name}, ${life}. Its key and chain are in ${locate(cache, fileOf(name))}`);
  else console.log(`Kept ${name}: it is ${life}, and due for renewal at ${formatTime(renewAt - (renewAt % 1000))}.`);
}

/** Takes a domain, or a name as `postern cert list` prints it. */
function nameOf(domain: string): string {
  return domain.startsWith("_") ? domain : entryName(normalizeDomain(domain));
}

function namesOf({ subject, dnsNames, ipAddresses, uris }: Certificate): Names {
  return { commonName: subject.commonName, dnsNames, ipAddresses, uris };
}

async function mustLoad(cache: CertificateCache, name: string): Promise<StoredCertificate> {
  const stored = await loadStored(cache, name);
  if (stored) return stored;
  throw new Error(`the cache holds no certificate ${name}; see postern cert list`);
}

async function nameHolding(cache: CertificateCache, { der }: Certificate): Promise<string | undefined> {
  for (const name of await listStored(cache)) {
    const stored = await loadStored(cache, name).catch(() => undefined);
    if (stored && Buffer.compare(stored.chain[0]!.der, der) === 0) return name;
  }
  return undefined;
}
