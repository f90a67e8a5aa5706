// Host names: which are well formed, which may have a certificate, and what their cache entries are called.
import { createHash } from "node:crypto";
import { domainToASCII } from "node:url";
import type { Names } from "../csr.ts";
import { PkiError, quote } from "../errors.ts";
import { canonicalIp } from "../ip.ts";

/**
 * Who may have a certificate. In a list, `*.shop.example` is one wildcard certificate for all the hosts it covers.
 * A function gives each host that it allows a certificate of its own.
 */
export type HostPolicy = readonly string[] | ((host: string) => boolean | Promise<boolean>);

const LABEL = /^[a-z0-9](?:[a-z0-9_-]{0,61}[a-z0-9])?$/;
const MAX_HOST_LENGTH = 253;
const MAX_ENTRY_LENGTH = 200;

/** A domain, a wildcard or an IP address, spelt as certificates spell it. */
export function normalizeDomain(text: string): string {
  const address = canonicalIp(text.replace(/^\[(.*)\]$/, "$1"));
  if (address) return address;
  const prefix = text.startsWith("*.") ? "*." : "";
  const rest = text.slice(prefix.length).replace(/\.$/, "");
  // The URL parser would stop at a slash and decode percent signs, so it sees only what can be a name.
  const name = /^[\w.\u0080-\uffff-]+$/.test(rest) ? domainToASCII(rest) : "";
  const isName = name.split(".").every((label) => LABEL.test(label)) && !canonicalIp(name);
  if (isName && prefix.length + name.length <= MAX_HOST_LENGTH) return prefix + name;
  throw new PkiError("REQUEST_INVALID", `${quote(text)} is not a domain name or an IP address`);
}

/** The name itself if it is among `domains`, else the wildcard there that covers it. */
export function matchDomain(domains: { has(domain: string): boolean }, host: string): string | undefined {
  if (domains.has(host)) return host;
  const wildcard = host.replace(/^[^.]+\./, "*.");
  return domains.has(wildcard) && !canonicalIp(host) ? wildcard : undefined;
}

/** Turns a policy into a function from a host to the domain of its certificate, which throws for a refused one. */
export function compilePolicy(policy: HostPolicy): (host: string) => Promise<string> {
  if (typeof policy !== "function" && !Array.isArray(policy)) {
    const why = "without one, any client could make this process order certificates until the issuer blocks it";
    throw new PkiError("REQUEST_INVALID", `hostPolicy is required, as a list of domains or a function: ${why}`);
  }
  const domains = new Set(typeof policy === "function" ? [] : policy.map(normalizeDomain));
  const decide = async (host: string): Promise<string | undefined> => {
    if (typeof policy !== "function") return matchDomain(domains, host);
    return !host.startsWith("*") && (await policy(host)) === true ? host : undefined;
  };
  return async (host) => {
    const domain = await decide(host);
    if (domain) return domain;
    throw new PkiError("HOST_NOT_ALLOWED", `the host policy does not allow a certificate for ${quote(host)}`);
  };
}

export function namesFor(domains: readonly string[]): Names {
  const all = [...new Set(domains.map(normalizeDomain))];
  const dnsNames = all.filter((domain) => !canonicalIp(domain));
  return { commonName: dnsNames[0], dnsNames, ipAddresses: all.filter((domain) => canonicalIp(domain)) };
}

/** No domain has a label that starts with `_`, so no two get the same name. */
export function entryName(domain: string): string {
  const name = domain.includes(":") ? `_ip6-${domain.replaceAll(":", "-")}` : domain.replace("*", "_");
  return name.length <= MAX_ENTRY_LENGTH ? name : `_long-${shortHash(name)}`;
}

export function shortHash(text: string): string {
  return createHash("sha256").update(text).digest("hex").slice(0, 24);
}
