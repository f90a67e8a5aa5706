// Nothing that an authority sends back is used before its key, names, chain and dates have been checked here.
import { nativeProvider } from "../crypto/native.ts";
import { messageOf } from "../log.ts";
import { type Certificate, describeCertificate, isSelfIssued, namesAsIssuer } from "./certificate.ts";
import { type Csr, createCsr, listAltNames, type Names, readCsr } from "./csr.ts";
import { withDeadline } from "./deadline.ts";
import { formatTime, PkiError, quote } from "./errors.ts";
import { type FileContent, readCertificates } from "./files.ts";
import { CLOCK_SKEW_MS, type IssueRequest, type Issuer, MIN_LIFETIME_MS } from "./issuer.ts";
import { DEFAULT_KEY_TYPE, isSameKey, withAcceptedKey } from "./keys.ts";
import { chainEnd } from "./renewal.ts";
import { TrustBundle } from "./trust.ts";

/** An issuer whose answers are raw: the certificate and any CA certificates, in any order. */
export interface Authority extends Omit<Issuer, "issue" | "roots"> {
  issue(request: IssueRequest, csr: Csr): Promise<Certificate[]>;
  /** May hold intermediates too. Where it is absent, the roots are learnt from a throwaway certificate. */
  roots?(signal?: AbortSignal): Promise<Certificate[]>;
}

/** What every issuer takes. */
export interface IssuerOptions {
  /** What certificates must chain to. By default it is the top of the chain that the authority sends. */
  roots?: FileContent | undefined;
  /** The names in the throwaway certificate, for an authority that shows its roots in no other way. */
  probeNames?: Names | undefined;
  /** For one certificate, waiting included. */
  timeoutMs?: number | undefined;
  now?: (() => number) | undefined;
}

export const DEFAULT_TIMEOUT_MS = 30_000;
/** OSM's name for the same purpose, so that a policy written for OSM allows it. */
const PROBE_NAMES: Names = { commonName: "init-cert", dnsNames: ["init-cert"] };
const PROBE_LIFETIME_MS = 60_000;
/** Lifetimes are sent as durations, which the authority counts from its own, later, moment. */
const CLAMP_MARGIN_MS = 2000;

export function verifiedIssuer(authority: Authority, options: IssuerOptions = {}): Issuer {
  const { name } = authority;
  const { timeoutMs = DEFAULT_TIMEOUT_MS, probeNames = PROBE_NAMES, now = () => Date.now() } = options;
  const givenRoots = options.roots === undefined ? undefined : readCertificates(options.roots);
  let caEnd = Number.POSITIVE_INFINITY;
  let lastRoot: Certificate | undefined;

  async function obtainPath(request: IssueRequest, csr: Csr): Promise<readonly Certificate[]> {
    // An end that has passed says nothing: the CA may have been renewed since.
    const left = caEnd - CLAMP_MARGIN_MS - now();
    const lifetimeMs = left >= 1000 ? Math.min(request.lifetimeMs, left) : request.lifetimeMs;
    const answer = await authority.issue({ ...request, csr: csr.pem, lifetimeMs }, csr);
    const leaf = checkLeaf(name, answer, csr);
    const cas = answer.filter((certificate) => certificate !== leaf);
    if (cas.length === 0) cas.push(...((await authority.roots?.(request.signal)) ?? []));
    const path = await checkChain(name, [leaf, ...cas], givenRoots ?? topmost(cas), now());
    caEnd = chainEnd(path.slice(1));
    lastRoot = path.at(-1);
    return path;
  }

  async function obtain(request: IssueRequest): Promise<readonly Certificate[]> {
    if (!(request.lifetimeMs >= MIN_LIFETIME_MS && Number.isFinite(request.lifetimeMs))) {
      throw new PkiError("REQUEST_INVALID", `a certificate must live for at least ${MIN_LIFETIME_MS / 1000} s`);
    }
    const csr = readCsr(request.csr);
    return withDeadline(name, timeoutMs, request.signal, async (signal) => {
      const endKnownBefore = caEnd;
      const path = await obtainPath({ ...request, signal }, csr);
      // Some authorities sign past their own end. Now that it is known, the second request stays within it.
      const again = path[0]!.notAfter > caEnd && caEnd !== endKnownBefore;
      return again ? obtainPath({ ...request, signal }, csr) : path;
    });
  }

  async function roots(signal?: AbortSignal): Promise<Certificate[]> {
    if (givenRoots) return givenRoots;
    if (authority.roots) return topmost(await withDeadline(name, timeoutMs, signal, authority.roots.bind(authority)));
    if (!lastRoot) await probe({ issue: obtain }, probeNames, signal);
    return [lastRoot!];
  }

  const { revoke, renewalWindow, close } = authority;
  return {
    name,
    roots,
    issue: async (request) => (await obtain(request)).filter((each, depth) => depth === 0 || !isSelfIssued(each)),
    ...(revoke && {
      revoke: (certificate, { reason, signal } = {}) =>
        withDeadline(name, timeoutMs, signal, (limited) =>
          revoke.call(authority, certificate, { reason, signal: limited }),
        ),
    }),
    ...(renewalWindow && { renewalWindow: renewalWindow.bind(authority) }),
    ...(close && { close: close.bind(authority) }),
  };
}

/** Has a certificate signed whose key is thrown away, with another type of key if the authority asks for one. */
export function probe<T>(
  issuer: { issue(request: IssueRequest): Promise<T> },
  names: Names,
  signal?: AbortSignal,
): Promise<T> {
  return withAcceptedKey(DEFAULT_KEY_TYPE, (key) =>
    issuer.issue({ csr: createCsr(key, names), lifetimeMs: PROBE_LIFETIME_MS, signal }),
  );
}

/** Those that no other in the list has signed. */
function topmost(cas: readonly Certificate[]): Certificate[] {
  const unique = cas.filter((ca, i) => cas.findIndex(({ der }) => Buffer.compare(der, ca.der) === 0) === i);
  return unique.filter((ca) => isSelfIssued(ca) || !unique.some((other) => namesAsIssuer(ca, other)));
}

export function checkLeaf(
  name: string,
  answer: readonly Certificate[],
  csr: Names & Pick<Csr, "publicKey">,
): Certificate {
  const bad = (why: string): PkiError => new PkiError("ISSUER_BAD_ANSWER", `${name} sent a certificate that ${why}`);
  const leaf = answer.find(({ publicKey }) => isSameKey(publicKey, csr.publicKey));
  if (!leaf) throw bad("is not for the key in the request");
  if (leaf.isCa) throw bad("is a CA's; its profile must not sign CAs");

  const asked = listAltNames(csr);
  const given = listAltNames(leaf);
  const missing = asked.find((each) => !given.includes(each));
  if (missing?.startsWith("URI:")) {
    throw new PkiError("URIS_REFUSED", `${name} left ${quote(missing)} out of the certificate: it signs no such URIs`);
  }
  if (missing) throw bad(`lacks the name ${quote(missing)}`);
  // Many authorities repeat the common name among the alternative names.
  const repeated = csr.commonName ? [csr.commonName] : [];
  const allowed = [...asked, ...listAltNames({ dnsNames: repeated, ipAddresses: repeated })];
  const added = given.find((each) => !allowed.includes(each));
  if (added) throw bad(`also names ${quote(added)}, which was not asked for`);
  return leaf;
}

/** Returns the path from the leaf, which comes first in `chain`, to the root. */
export async function checkChain(
  name: string,
  chain: readonly Certificate[],
  roots: readonly Certificate[],
  now: number,
): Promise<readonly Certificate[]> {
  const trust = new TrustBundle(roots, nativeProvider, { leewayMs: CLOCK_SKEW_MS });
  const ders = chain.map(({ der }) => der);
  try {
    return (await trust.verify(ders, { now })).path;
  } catch (error) {
    checkNotExpired(name, chain.slice(1), now);
    throw new PkiError("ISSUER_BAD_ANSWER", `${name} sent a chain that does not verify: ${messageOf(error)}`);
  }
}

export function checkNotExpired(name: string, cas: readonly Certificate[], now: number): void {
  const expired = cas.find(({ notAfter }) => notAfter <= now);
  if (!expired) return;
  const when = `expired at ${formatTime(expired.notAfter)} (local time is ${formatTime(now)})`;
  throw new PkiError(
    "ISSUER_EXPIRED",
    `${name} cannot sign: its CA ${describeCertificate(expired)} ${when}; rotate it`,
  );
}
