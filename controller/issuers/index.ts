// From a MeshRootCertificate's provider and its Secrets to an Issuer. Each provider's code is loaded when it is used.
import { createHash } from "node:crypto";
import type { Provider, SecretRef } from "../../shared/api/providers.ts";
import { fetchSecret, type IssuerContext, type MeshIssuer } from "./context.ts";
import { pinRoots } from "./pinned.ts";

export type { IssuerContext, MeshIssuer };

/** Reads Secrets, and makes Tresor's if need be. Close the issuer when it is replaced. */
export async function openIssuer(provider: Provider, context: IssuerContext): Promise<MeshIssuer> {
  const { tresor, azureKeyVault } = provider;
  const spiffeEnabled = context.spiffeEnabled ?? true;
  if (tresor) return { ...(await (await import("./tresor.ts")).openTresor(tresor, context)), spiffeEnabled };
  if (azureKeyVault) {
    return { ...(await (await import("./tresor.ts")).openAzureKeyVault(azureKeyVault, context)), spiffeEnabled };
  }
  const { openService } = await import("./services.ts");
  const issuer = await openService(provider, context);
  // AWS charges for each certificate and CertMaker may set a challenge. Both show their roots without one.
  const trial = !provider.awsPca && !provider.certMaker;
  return pinRoots(issuer, context, { trial, mayLackUris: provider.vault !== undefined });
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
