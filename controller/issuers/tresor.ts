// The two providers whose CA certificate is kept in a Secret.
import type { Provider } from "../../shared/api/providers.ts";
import { readPrivateKey } from "../../shared/pki/files.ts";
import type { Issuer } from "../../shared/pki/issuer.ts";
import { createAzureKeyVaultIssuer, createAzureKeyVaultRoot } from "../../shared/pki/issuers/azure-key-vault.ts";
import { readToken } from "../../shared/pki/issuers/http.ts";
import { createRoot, createTresorIssuer } from "../../shared/pki/issuers/tresor.ts";
import { caCertificatesOf, ensureCaSecret, naming } from "./ca-secret.ts";
import { type IssuerContext, readSecretKey, requireEntry } from "./context.ts";

export async function openTresor(spec: NonNullable<Provider["tresor"]>, context: IssuerContext): Promise<Issuer> {
  const secret = await ensureCaSecret(spec.ca.secretRef, context, () => createRoot({ keyType: spec.keyType }));
  const chain = caCertificatesOf(secret);
  const keyFile = requireEntry(secret, "private.key", "tls.key");
  return naming(secret, "its key", () => createTresorIssuer({ chain, key: readPrivateKey(keyFile) }));
}

export async function openAzureKeyVault(
  spec: NonNullable<Provider["azureKeyVault"]>,
  context: IssuerContext,
): Promise<Issuer> {
  const { vaultUrl, keyName, keyVersion, credentials, caBundle } = spec;
  const credential = credentials && {
    ...credentials,
    clientSecret: readToken("the Azure client secret", await readSecretKey(credentials.clientSecret, context)),
  };
  const key = { vaultUrl, keyName, keyVersion, credential, ca: caBundle };
  const secret = await ensureCaSecret(spec.ca.secretRef, context, async () => ({
    chain: [await createAzureKeyVaultRoot(key)],
  }));
  return createAzureKeyVaultIssuer({ ...key, chain: caCertificatesOf(secret) });
}
