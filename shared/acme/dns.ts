// dns-01 (RFC 8555 §8.4), the only challenge that proves a wildcard.
import { createHash } from "node:crypto";
import { Resolver } from "node:dns/promises";
import { PkiError } from "../pki/errors.ts";
import type { Challenge, ChallengeSolver } from "./challenge.ts";
import { pause } from "./server.ts";

export interface TxtRecord {
  /** In full, with the final dot. Where `_acme-challenge` is a CNAME, this is the name that it leads to. */
  name: string;
  value: string;
}

/** A name may need two values at once, so adding one must keep the others. */
export interface DnsProvider {
  add(record: TxtRecord, signal: AbortSignal): Promise<void>;
  remove(record: TxtRecord, signal: AbortSignal): Promise<void>;
}

export interface Dns01Options {
  /** `address[:port]` of servers that must all show the record. By default, the zone's own name servers. */
  resolvers?: readonly string[] | undefined;
  /** How long to wait for that; 2 minutes by default. 0 is for a provider that does its own waiting. */
  propagationTimeoutMs?: number | undefined;
}

const POLL_MS = 1000;
const MAX_CNAMES = 8;
const QUERY_LIMITS = { timeout: 3000, tries: 2 };

export function dns01(provider: DnsProvider, options: Dns01Options = {}): ChallengeSolver {
  const { resolvers = [], propagationTimeoutMs = 120_000 } = options;
  const resolver = resolverFor(resolvers);
  const records = new Map<string, TxtRecord>();
  return {
    type: "dns-01",
    async present({ identifier, token, keyAuthorization }, signal) {
      const name = `${await followCnames(resolver, `_acme-challenge.${identifier.value}`)}.`;
      const record = { name, value: createHash("sha256").update(keyAuthorization).digest("base64url") };
      records.set(token, record);
      await provider.add(record, signal);
    },
    async settle({ token }: Challenge, signal) {
      if (propagationTimeoutMs === 0) return;
      const record = records.get(token)!;
      const deadline = Date.now() + propagationTimeoutMs;
      const servers = resolvers.length > 0 ? resolvers : await nameServersOf(resolver, record.name);
      for (const server of servers) {
        while (!(await shows(server, record))) {
          if (Date.now() >= deadline) {
            const why = `${server} does not show the TXT record ${record.name} after ${propagationTimeoutMs / 1000} s`;
            throw new PkiError("ISSUER_UNAVAILABLE", `${why}; check the DNS provider, or wait longer`);
          }
          await pause(POLL_MS, signal);
        }
      }
    },
    async cleanUp({ token }, signal) {
      const record = records.get(token);
      records.delete(token);
      if (record) await provider.remove(record, signal);
    },
  };
}

function resolverFor(servers: readonly string[]): Resolver {
  const resolver = new Resolver(QUERY_LIMITS);
  try {
    if (servers.length > 0) resolver.setServers(servers);
  } catch {
    throw new PkiError("ISSUER_MISCONFIGURED", `DNS resolvers are IP addresses with or without a port: ${servers}`);
  }
  return resolver;
}

async function followCnames(resolver: Resolver, start: string): Promise<string> {
  let name = start;
  for (let hops = 0; hops < MAX_CNAMES; hops++) {
    const [target] = await resolver.resolveCname(name).catch(() => []);
    // The name goes on to the provider, which may be a script.
    if (!target || !/^\w[\w.-]*$/.test(target)) return name;
    name = target;
  }
  throw new PkiError("ISSUER_MISCONFIGURED", `${start} leads through more than ${MAX_CNAMES} CNAMEs`);
}

/** The CA asks these, and unlike a caching resolver they never remember that the record was missing. */
export async function nameServersOf(
  resolver: Pick<Resolver, "resolveNs"> & { resolve4(name: string): Promise<string[]> },
  name: string,
): Promise<string[]> {
  for (let zone = name; zone !== ""; zone = zone.slice(zone.indexOf(".") + 1)) {
    const hosts = await resolver.resolveNs(zone).catch(() => []);
    const addresses = await Promise.all(hosts.map((host) => resolver.resolve4(host).catch(() => [])));
    const servers = addresses.flatMap((each) => each.slice(0, 1));
    if (servers.length > 0) return servers;
  }
  throw new PkiError("ISSUER_UNAVAILABLE", `found no name servers for ${name}; name the resolvers to ask`);
}

async function shows(server: string, { name, value }: TxtRecord): Promise<boolean> {
  // A new resolver each time, since one keeps answers for a while.
  const found = await resolverFor([server])
    .resolveTxt(name)
    .catch(() => []);
  return found.some((parts) => parts.join("") === value);
}
