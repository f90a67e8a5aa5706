// An outside issuer as a mesh needs it: shown to sign workloads' names, and held to the roots that it first showed.
import { nativeProvider } from "../../shared/crypto/native.ts";
import { messageOf } from "../../shared/log.ts";
import type { Certificate } from "../../shared/pki/certificate.ts";
import { PkiError } from "../../shared/pki/errors.ts";
import { CLOCK_SKEW_MS, type Issuer } from "../../shared/pki/issuer.ts";
import { once } from "../../shared/pki/issuers/sdk.ts";
import { workloadDnsName, workloadSpiffeId } from "../../shared/pki/names.ts";
import { TrustBundle } from "../../shared/pki/trust.ts";
import { probe } from "../../shared/pki/verified.ts";
import type { IssuerContext, MeshIssuer } from "./context.ts";

interface Habits {
  /** Whether to have a throwaway certificate signed first. */
  trial: boolean;
  /** Whether to do without SPIFFE IDs when it refuses them, and the MeshRootCertificate does not insist. */
  mayLackUris: boolean;
}

export function pinRoots(issuer: Issuer, context: IssuerContext, { trial, mayLackUris }: Habits): MeshIssuer {
  const { namespace, trustDomain, log } = context;
  let spiffeEnabled = context.spiffeEnabled ?? true;

  function signThrowaway(withUri: boolean): Promise<Certificate[]> {
    const account = { serviceAccount: "init-cert", namespace };
    const name = workloadDnsName(account, trustDomain);
    const uris = withUri ? [workloadSpiffeId(account, trustDomain)] : [];
    return probe(issuer, { commonName: name, dnsNames: [name], uris });
  }

  async function tryOut(): Promise<Certificate[]> {
    try {
      return await signThrowaway(spiffeEnabled);
    } catch (error) {
      if (!(error instanceof PkiError) || error.code !== "URIS_REFUSED") throw error;
      if (!mayLackUris || context.spiffeEnabled) {
        throw new PkiError(error.code, `${error.message}; or set spiffeEnabled: false`);
      }
      const chain = await signThrowaway(false);
      spiffeEnabled = false;
      log.warn("the issuer signs no SPIFFE IDs, so workloads are identified by DNS name", { why: error.message });
      return chain;
    }
  }

  const pin = once(async () => {
    const chain = trial ? await tryOut() : undefined;
    const trust = new TrustBundle(await issuer.roots(), nativeProvider, { leewayMs: CLOCK_SKEW_MS });
    if (chain) await checkForMesh(issuer, trust, chain);
    return trust;
  });

  return {
    ...issuer,
    get spiffeEnabled() {
      return spiffeEnabled;
    },
    roots: async () => [...(await pin()).roots],
    async issue(request) {
      const trust = await pin();
      const chain = await issuer.issue(request);
      await checkForMesh(issuer, trust, chain);
      return chain;
    },
  };
}

async function checkForMesh(issuer: Issuer, trust: TrustBundle, chain: readonly Certificate[]): Promise<void> {
  const ders = chain.map(({ der }) => der);
  try {
    // Every workload is both.
    for (const usage of ["server", "client"] as const) await trust.verify(ders, { now: Date.now(), usage });
  } catch (error) {
    const changed = error instanceof PkiError && ["UNKNOWN_ISSUER", "BAD_SIGNATURE"].includes(error.code);
    const why = changed
      ? "now signs under a root that proxies do not trust; restore its CA, or rotate to a new MeshRootCertificate"
      : `signed a certificate that proxies would refuse: ${messageOf(error)}`;
    throw new PkiError("ISSUER_BAD_ANSWER", `${issuer.name} ${why}`);
  }
}
