// Whom a certificate names: hosts, SPIFFE IDs, and workloads as OSM spells them.
import type { Certificate } from "./certificate.ts";
import { PkiError, quote } from "./errors.ts";
import { canonicalIp } from "./ip.ts";

export interface ServiceAccountName {
  serviceAccount: string;
  namespace: string;
}

export interface WorkloadIdentity extends ServiceAccountName {
  trustDomain: string;
}

type Named = Pick<Certificate, "dnsNames" | "uris" | "ipAddresses">;

/** RFC 9525: only alternative names count, and a wildcard stands for one whole label on the far left. */
export function matchesHost(certificate: Named, host: string): boolean {
  const address = canonicalIp(host.replace(/^\[(.*)\]$/, "$1"));
  if (address) return certificate.ipAddresses.includes(address);
  // Checked before folding case, which would turn the Kelvin sign into a "k".
  if (!/^[\w-]+(\.[\w-]+)*\.?$/.test(host)) return false;
  const wanted = host.toLowerCase().replace(/\.$/, "");
  const labels = wanted.split(".");
  const wildcard = labels.length > 2 ? ["*", ...labels.slice(1)].join(".") : wanted;
  return certificate.dnsNames.some((name) => name.toLowerCase() === wanted || name.toLowerCase() === wildcard);
}

export function checkHost(certificate: Named, host: string): void {
  if (!matchesHost(certificate, host)) throw mismatch(certificate, [host]);
}

// The SPIFFE ID standard, §2: no port, user, query or escapes, and no empty or relative segment.
const SPIFFE_ID = /^spiffe:\/\/[a-z\d._-]+(\/(?!\.\.?(\/|$))[\w.-]+)+$/;

/** An X.509 SVID has exactly one URI, so a certificate with several has no SPIFFE ID. */
export function spiffeIdOf({ uris }: Named): string | undefined {
  return uris.length === 1 && SPIFFE_ID.test(uris[0]!) ? uris[0] : undefined;
}

export function checkSpiffeId(certificate: Named, expected: readonly string[]): void {
  if (!Array.isArray(expected)) throw new TypeError("the SPIFFE IDs to expect must be a list");
  const id = spiffeIdOf(certificate);
  if (id === undefined || !expected.includes(id)) throw mismatch(certificate, expected);
}

export function workloadSpiffeId({ serviceAccount, namespace }: ServiceAccountName, trustDomain: string): string {
  return `spiffe://${trustDomain}/${serviceAccount}/${namespace}`;
}

export function workloadDnsName({ serviceAccount, namespace }: ServiceAccountName, trustDomain: string): string {
  return `${serviceAccount}.${namespace}.${trustDomain}`;
}

/**
 * The workload that a certificate names in one of these trust domains. A URI decides where there is one; the DNS name
 * serves only for issuers that sign no URIs. A namespace has no dots, so an account's name may.
 */
export function workloadOf(certificate: Named, trustDomains: readonly string[]): WorkloadIdentity | undefined {
  if (certificate.uris.length > 0) {
    const [trustDomain, serviceAccount, namespace, more] = spiffeIdOf(certificate)?.split("/").slice(2) ?? [];
    if (!trustDomain || !serviceAccount || !namespace || more || !trustDomains.includes(trustDomain)) return undefined;
    return { serviceAccount, namespace, trustDomain };
  }
  if (certificate.dnsNames.length !== 1) return undefined;
  const name = certificate.dnsNames[0]!.toLowerCase();
  const readings = [...new Set(trustDomains)].flatMap((trustDomain) => {
    if (!name.endsWith(`.${trustDomain}`)) return [];
    const parts = /^([a-z\d][a-z\d.-]*)\.([a-z\d-]+)$/.exec(name.slice(0, -trustDomain.length - 1));
    return parts ? [{ serviceAccount: parts[1]!, namespace: parts[2]!, trustDomain }] : [];
  });
  // Where one trust domain lies inside another, a name can be read as two workloads. It is then neither.
  return readings.length === 1 ? readings[0] : undefined;
}

const MAX_NAMES_SHOWN = 5;

function mismatch({ uris, dnsNames, ipAddresses }: Named, expected: readonly string[]): PkiError {
  const list = (names: readonly string[], joint: string): string =>
    names
      .slice(0, MAX_NAMES_SHOWN)
      .map((name) => quote(name))
      .join(joint) + (names.length > MAX_NAMES_SHOWN ? ` (and ${names.length - MAX_NAMES_SHOWN} more)` : "");
  const held = list([...uris, ...dnsNames, ...ipAddresses], ", ") || "nobody (it has no subjectAltName)";
  return new PkiError(
    "NAME_MISMATCH",
    `the certificate names ${held}, not ${list(expected, " or ") || "anyone expected"}`,
  );
}
