// From a MeshRootCertificate's provider and its Secrets to an Issuer. Each provider's code is loaded when it is used.
import { createHash } from "node:crypto";
import { ACME_REFUSAL, type Provider, type SecretRef } from "../../shared/api/providers.ts";
import { PkiError } from "../../shared/pki/errors.ts";
import type { Issuer } from "../../shared/pki/issuer.ts";
import { fetchSecret, type IssuerContext } from "./context.ts";

export type { IssuerContext };

/** Reads Secrets, and makes Tresor's if need be. Close the issuer when it is replaced. */
export async function openIssuer(provider: Provider, context: IssuerContext): Promise<Issuer> {
  if (provider.tresor) return (await import("./tresor.ts")).openTresor(provider.tresor, context);
  throw new PkiError("ISSUER_MISCONFIGURED", provider.acme ? ACME_REFUSAL : "the provider names no issuer");
}

/** Changes whenever the provider or a Secret that it reads does. The issuer must then be opened again. */
export async function issuerRevision(provider: Provider, context: IssuerContext): Promise<string> {
  const secrets = await Promise.all(secretsOf(provider).map((ref) => fetchSecret(ref, context)));
  const entries = secrets.map((secret) => secret && Object.entries({ ...secret.data, ...secret.stringData }).sort());
  return createHash("sha256")
    .update(JSON.stringify([provider, context.trustDomain, context.spiffeEnabled, entries]))
    .digest("hex");
}

/** Every Secret that a provider reads. */
export function secretsOf({ tresor, vault, cfssl, awsPca, azureKeyVault, certMaker }: Provider): SecretRef[] {
  return [
    tresor?.ca.secretRef,
    vault?.token?.secretKeyRef,
    cfssl?.authKey?.secretKeyRef,
    awsPca?.credentials?.secretRef,
    azureKeyVault?.ca.secretRef,
    azureKeyVault?.credentials?.clientSecret.secretKeyRef,
    certMaker?.token.secretKeyRef,
  ].filter((ref) => ref !== undefined);
}
