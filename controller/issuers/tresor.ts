import type { Provider } from "../../shared/api/providers.ts";
import { readPrivateKey } from "../../shared/pki/files.ts";
import type { Issuer } from "../../shared/pki/issuer.ts";
import { createRoot, createTresorIssuer } from "../../shared/pki/issuers/tresor.ts";
import { caCertificatesOf, ensureCaSecret, naming } from "./ca-secret.ts";
import { type IssuerContext, requireEntry } from "./context.ts";

export async function openTresor(spec: NonNullable<Provider["tresor"]>, context: IssuerContext): Promise<Issuer> {
  const secret = await ensureCaSecret(spec.ca.secretRef, context, () => createRoot({ keyType: spec.keyType }));
  const chain = caCertificatesOf(secret);
  const keyFile = requireEntry(secret, "private.key", "tls.key");
  return naming(secret, "its key", () => createTresorIssuer({ chain, key: readPrivateKey(keyFile) }));
}
