// The providers that keep their CA themselves.
import { isIPv6 } from "node:net";
import { secretValue } from "../../shared/api/core.ts";
import { ACME_REFUSAL, type Provider } from "../../shared/api/providers.ts";
import { PkiError } from "../../shared/pki/errors.ts";
import type { Issuer } from "../../shared/pki/issuer.ts";
import { createAwsPcaIssuer } from "../../shared/pki/issuers/aws-pca.ts";
import { createCertManagerIssuer } from "../../shared/pki/issuers/cert-manager.ts";
import { CERTMAKER_SIGNS_NO_URIS, createCertMakerIssuer } from "../../shared/pki/issuers/certmaker.ts";
import { createCfsslIssuer } from "../../shared/pki/issuers/cfssl.ts";
import { readToken } from "../../shared/pki/issuers/http.ts";
import { createVaultIssuer } from "../../shared/pki/issuers/vault.ts";
import { fetchSecret, type IssuerContext, readSecretKey, requireEntry, requireSecret } from "./context.ts";

type Spec<Kind extends keyof Provider> = NonNullable<Provider[Kind]>;

export function openService(provider: Provider, context: IssuerContext): Promise<Issuer> {
  if (provider.vault) return openVault(provider.vault, context);
  if (provider.certManager) return openCertManager(provider.certManager, context);
  if (provider.cfssl) return openCfssl(provider.cfssl, context);
  if (provider.awsPca) return openAwsPca(provider.awsPca, context);
  if (provider.certMaker) return openCertMaker(provider.certMaker, context);
  throw new PkiError("ISSUER_MISCONFIGURED", provider.acme ? ACME_REFUSAL : "the provider names no issuer");
}

async function openVault(spec: Spec<"vault">, context: IssuerContext): Promise<Issuer> {
  const { protocol, host, port, token, kubernetesAuth, caBundle, ...rest } = spec;
  const auth = token
    ? { token: await readSecretKey(token, context) }
    : { kubernetes: { ...kubernetesAuth!, tokenFile: context.serviceAccountTokenFile } };
  const url = `${protocol}://${isIPv6(host) ? `[${host}]` : host}:${port}`;
  return createVaultIssuer({ ...rest, url, auth, ca: caBundle, log: context.log });
}

async function openCertManager(spec: Spec<"certManager">, context: IssuerContext): Promise<Issuer> {
  // OSM's guide has users put the issuer's root here. With a key beside it, it is Tresor's instead.
  const bundle = await fetchSecret({ name: "osm-ca-bundle" }, context);
  const fallbackCa = bundle && !secretValue(bundle, "private.key") ? secretValue(bundle, "ca.crt") : undefined;
  return createCertManagerIssuer({
    namespace: context.namespace,
    issuerName: spec.issuerName ?? spec.IssuerName!,
    issuerKind: spec.issuerKind ?? spec.IssuerKind,
    issuerGroup: spec.issuerGroup ?? spec.IssuerGroup,
    roots: spec.roots,
    fallbackCa,
    log: context.log,
  });
}

async function openCfssl({ authKey, caBundle, ...rest }: Spec<"cfssl">, context: IssuerContext): Promise<Issuer> {
  return createCfsslIssuer({ ...rest, ca: caBundle, authKey: authKey && (await readSecretKey(authKey, context)) });
}

async function openAwsPca({ credentials, ...rest }: Spec<"awsPca">, context: IssuerContext): Promise<Issuer> {
  if (!credentials) return createAwsPcaIssuer(rest);
  const secret = await requireSecret(credentials.secretRef, context);
  const entry = (key: string): string => readToken(key, requireEntry(secret, key));
  const keys = {
    accessKeyId: entry("AWS_ACCESS_KEY_ID"),
    secretAccessKey: entry("AWS_SECRET_ACCESS_KEY"),
    sessionToken: secretValue(secret, "AWS_SESSION_TOKEN")?.length ? entry("AWS_SESSION_TOKEN") : undefined,
  };
  return createAwsPcaIssuer({ ...rest, credentials: keys });
}

async function openCertMaker(spec: Spec<"certMaker">, context: IssuerContext): Promise<Issuer> {
  if (context.spiffeEnabled !== false) {
    const advice = "set spiffeEnabled: false to identify workloads by DNS name alone";
    throw new PkiError("URIS_REFUSED", `${CERTMAKER_SIGNS_NO_URIS}; ${advice}`);
  }
  const { url, issuerContext, challengePort, caBundle } = spec;
  const challenge = challengePort === undefined ? undefined : { port: challengePort };
  const token = await readSecretKey(spec.token, context);
  return createCertMakerIssuer({ url, issuerContext, challenge, token, ca: caBundle });
}
