// From a MeshRootCertificate to the CA that it leads to.
import { createHash } from "node:crypto";
import type { MeshRootCertificate } from "../../shared/api/mesh-root-certificate.ts";
import type { Provider } from "../../shared/api/providers.ts";
import type { Logger } from "../../shared/log.ts";
import { fingerprint } from "../../shared/pki/certificate.ts";
import { certificatesToPem } from "../../shared/pki/files.ts";
import { chainEnd } from "../../shared/pki/renewal.ts";
import { type IssuerContext, openIssuer } from "../issuers/index.ts";
import type { Store } from "../store/store.ts";
import type { Root } from "./state.ts";

export function issuerContext(
  store: Store,
  log: Logger,
  { trustDomain, spiffeEnabled }: { trustDomain: string; spiffeEnabled?: boolean },
  mayCreateRoot = false,
): IssuerContext {
  return { store, log, namespace: store.controlPlaneNamespace, trustDomain, spiffeEnabled, mayCreateRoot };
}

/** Asks the issuer for its roots. `provider` may stand in for the resource's own. */
export async function discoverRoot(
  { metadata: { name }, spec }: MeshRootCertificate,
  context: IssuerContext,
  provider: Provider = spec.provider,
): Promise<Root> {
  const issuer = await openIssuer(provider, context);
  const certificates = await issuer.roots().finally(() => issuer.close?.());
  const { trustDomain } = spec;
  const { spiffeEnabled } = issuer;
  // Whatever would make a certificate differ makes another root, so that any such change goes through a rotation.
  const makings = [name, trustDomain, spiffeEnabled, Object.keys(spec.provider), certificates.map(fingerprint).sort()];
  return {
    id: createHash("sha256").update(JSON.stringify(makings)).digest("hex").slice(0, 16),
    name,
    pem: certificatesToPem(certificates),
    trustDomain,
    spiffeEnabled,
    provider: spec.provider,
    notBefore: Math.max(...certificates.map(({ notBefore }) => notBefore)),
    notAfter: chainEnd(certificates),
  };
}
