// Puts the edge together from its flags, and runs it until it is told to stop.
import { ChallengeResponder } from "../../shared/acme/responder.ts";
import { createLogger, type Logger } from "../../shared/log.ts";
import { PkiError } from "../../shared/pki/errors.ts";
import { MIN_LIFETIME_MS } from "../../shared/pki/issuer.ts";
import type { CertificateCache } from "../../shared/pki/on-demand/cache.ts";
import { CertificateFiles } from "../../shared/pki/on-demand/certificate-files.ts";
import { normalizeDomain } from "../../shared/pki/on-demand/hosts.ts";
import { OnDemandCertificates } from "../../shared/pki/on-demand/on-demand.ts";
import { Edge } from "../../sidecar/edge/edge.ts";
import { Routes } from "../../sidecar/edge/routes.ts";
import { type Address, formatAddress } from "../../sidecar/net/address.ts";
import { openCache } from "./cache.ts";
import { checkWildcards, issuerFromFlags, type OpenIssuer, usesAcme, wantedFromFlags } from "./issuer.ts";
import type { OrderFlags } from "./options.ts";

export interface EdgeFlags extends OrderFlags {
  listen: Address;
  target?: Address;
  domain?: string[];
  route?: [string, Address][];
  cert?: string;
  key?: string;
  httpListen?: Address;
  redirect: boolean;
  httpsPort?: number;
  alpn?: string[];
  proxyProtocol?: boolean;
  drainTimeout: number;
  meshedPod?: string;
}

/** Trying again cannot mend these. */
const HOPELESS = ["ISSUER_MISCONFIGURED", "REQUEST_INVALID", "CACHE_FAILED", "CACHE_DAMAGED"];

export async function runEdge(flags: EdgeFlags): Promise<void> {
  const log = createLogger("edge");
  if (flags.meshedPod) await (await import("./meshed-pod.ts")).requireSidecar(flags.meshedPod);
  const stopped = Promise.withResolvers<void>();
  for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => stopped.resolve());

  const routes = routesFromFlags(flags);
  const cache = openCache(flags);
  const challenges = usesAcme(flags) ? new ChallengeResponder(cache) : undefined;
  const issuer = flags.cert ? undefined : await openIssuer(flags, routes, cache, challenges, log);
  const { domains, defaultHost } = routes;
  const policy = { hostPolicy: domains, maxCertificates: domains.length, defaultHost };
  const certificates = issuer
    ? new OnDemandCertificates({ ...wantedFromFlags(flags), ...policy, issuer, cache, log })
    : await CertificateFiles.open({ cert: flags.cert!, key: flags.key ?? flags.cert!, backup: cache, log });
  certificates.reloadOnHangup();

  const { listen, httpListen, redirect, httpsPort = listen.port, alpn = ["http/1.1"], proxyProtocol } = flags;
  const http = httpListen && { listen: httpListen, redirectPort: redirect ? httpsPort : undefined };
  const edge = new Edge({ listen, routes, certificates, alpn, http, challenges, proxyProtocol, log });
  await edge.start();
  log.info("listening", { address: formatAddress(listen), http: httpListen && formatAddress(httpListen) });

  // Only now, since the CA's challenges come to these listeners.
  void Promise.allSettled(domains.map((domain) => certificates.get(domain))).then((results) => {
    const errors = results.map((result) => (result.status === "rejected" ? result.reason : undefined));
    const hopeless = errors.every((error) => error instanceof PkiError && HOPELESS.includes(error.code));
    if (errors.length > 0 && hopeless) stopped.reject(errors[0]);
  });
  try {
    await stopped.promise;
    log.info("stopping", { drainSeconds: flags.drainTimeout / 1000 });
    await edge.close(flags.drainTimeout);
  } finally {
    await certificates.close();
    await issuer?.finish();
  }
}

function routesFromFlags({ domain: domains = [], route = [], target, cert, key }: EdgeFlags): Routes {
  if (key && !cert) throw new Error("--key needs --cert");
  if (!target && (domains.length > 0 || route.length === 0)) throw new Error("name the app: --target HOST:PORT");
  if (target && domains.length === 0 && !cert) {
    throw new Error("--target needs at least one --domain: only the domains that you name get certificates");
  }
  const targets = new Map<string, Address>();
  for (const [written, address] of [...domains.map((domain) => [domain, target!] as const), ...route]) {
    const domain = normalizeDomain(written);
    if (formatAddress(targets.get(domain) ?? address) !== formatAddress(address)) {
      throw new Error(`${domain} has two targets`);
    }
    targets.set(domain, address);
  }
  return new Routes(targets, domains.length === 0 ? target : undefined);
}

async function openIssuer(
  flags: EdgeFlags,
  { domains }: Routes,
  cache: CertificateCache,
  challenges: ChallengeResponder | undefined,
  log: Logger,
): Promise<OpenIssuer> {
  checkWildcards(flags, domains);
  if ((flags.lifetime ?? Infinity) < MIN_LIFETIME_MS)
    throw new Error(`--lifetime must be at least ${MIN_LIFETIME_MS / 1000}s`);
  const issuer = await issuerFromFlags(flags, cache, log, {
    solvers: { "tls-alpn-01": challenges?.tlsAlpn01, "http-01": flags.httpListen && challenges?.http01 },
    defaults: flags.httpListen ? ["tls-alpn-01", "http-01"] : ["tls-alpn-01"],
  });
  if (flags.issuer === "local") console.log((await import("./local-ca.ts")).trustInstructions(cache));
  return issuer;
}
