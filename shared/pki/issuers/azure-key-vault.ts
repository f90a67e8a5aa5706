// Tresor with its key in Azure Key Vault: certificates are written here, and only their digests go to the vault.
import { createHash, createPublicKey } from "node:crypto";
import type { KeyClient, KeyVaultKey } from "@azure/keyvault-keys";
import { hashFor, parsePublicKey, SUPPORTED_KEYS } from "../algorithms.ts";
import type { Certificate } from "../certificate.ts";
import { withDeadline } from "../deadline.ts";
import { PkiError } from "../errors.ts";
import type { FileContent } from "../files.ts";
import type { Issuer } from "../issuer.ts";
import type { PublicKey } from "../key-types.ts";
import { isSameKey } from "../keys.ts";
import { DEFAULT_TIMEOUT_MS, type IssuerOptions } from "../verified.ts";
import type { CaSigner } from "./certificate-writer.ts";
import { caAsPem } from "./http.ts";
import { loadSdk, sdkError } from "./sdk.ts";
import { createSigningIssuer, type RootOptions, writeRoot } from "./tresor.ts";

export interface AzureKeyOptions {
  vaultUrl: string;
  keyName: string;
  /** By default, the version that the CA's certificate is for. */
  keyVersion?: string | undefined;
  /** A client secret, or any credential of @azure/identity. Without one, DefaultAzureCredential is used. */
  credential?: AzureClientSecret | AzureTokenCredential | undefined;
  /** The CAs of the servers' https certificates, where the system's do not cover them. */
  ca?: FileContent | undefined;
  timeoutMs?: number | undefined;
}

export interface AzureClientSecret {
  tenantId: string;
  clientId: string;
  clientSecret: string;
  authorityHost?: string | undefined;
}

export interface AzureTokenCredential {
  getToken(scopes: string | string[]): Promise<{ token: string; expiresOnTimestamp: number } | null>;
}

export interface AzureKeyVaultOptions extends AzureKeyOptions, IssuerOptions {
  /** The certificate of the vault's key, and the CAs above it. */
  chain: readonly Certificate[];
}

const MAX_VERSIONS_SEARCHED = 50;

/** Makes a self-signed root for a key that is already in the vault. Keep it: it is the issuer's `chain`. */
export async function createAzureKeyVaultRoot(
  options: AzureKeyOptions & Omit<RootOptions, "keyType">,
): Promise<Certificate> {
  return writeRoot(await openSigner(options, []), options);
}

export async function createAzureKeyVaultIssuer(options: AzureKeyVaultOptions): Promise<Issuer> {
  return createSigningIssuer(nameOf(options), options.chain, await openSigner(options, options.chain), options);
}

function nameOf({ keyName }: AzureKeyOptions): string {
  return `Azure Key Vault key "${keyName}"`;
}

async function openSigner(options: AzureKeyOptions, chain: readonly Certificate[]): Promise<CaSigner> {
  const { keyName, credential, timeoutMs = DEFAULT_TIMEOUT_MS } = options;
  const name = nameOf(options);
  const call = <T>(cancel: AbortSignal | undefined, work: (signal: AbortSignal) => Promise<T>): Promise<T> =>
    withDeadline(name, timeoutMs, cancel, work).catch((error: Error & { statusCode?: number }) => {
      const status = error.statusCode ?? 0;
      const refused =
        (status >= 400 && status < 500 && status !== 408 && status !== 429) || /AADSTS/.test(error.message);
      throw sdkError(name, error, refused, [credential && "clientSecret" in credential ? credential.clientSecret : ""]);
    });

  const client = await connect(options);
  const key = await call(undefined, (signal) => findKey(client, options, chain, signal));
  const publicKey = publicKeyOf(name, key);
  const hash = publicKey.algorithm === "unsupported" ? "sha256" : hashFor(publicKey.algorithm);
  const algorithm = `${publicKey.algorithm === "rsa" ? "RS" : "ES"}${hash.slice(3)}`;
  const signer = client.getCryptographyClient(keyName, { keyVersion: key.properties.version });
  return {
    publicKey,
    async sign(data, signal) {
      const digest = createHash(hash).update(data).digest();
      return (await call(signal, (abortSignal) => signer.sign(algorithm, digest, { abortSignal }))).result;
    },
  };
}

async function connect({ vaultUrl, credential, ca }: AzureKeyOptions): Promise<KeyClient> {
  if (!vaultUrl.startsWith("https://") || !URL.canParse(vaultUrl)) {
    throw new PkiError("ISSUER_MISCONFIGURED", "the address of an Azure key vault must be an https URL");
  }
  const { KeyClient } = await loadSdk("@azure/keyvault-keys", () => import("@azure/keyvault-keys"));
  const transport = ca === undefined ? {} : { tlsOptions: { ca: caAsPem(ca) } };
  // The SDK gives a token only to a host inside the domain that the token is for, which an emulator is not.
  const disableChallengeResourceVerification = ["localhost", "127.0.0.1"].includes(new URL(vaultUrl).hostname);
  const settings = { ...transport, disableChallengeResourceVerification };
  if (credential && "getToken" in credential) return new KeyClient(vaultUrl, credential, settings);

  const identity = await loadSdk("@azure/identity", () => import("@azure/identity"));
  if (!credential) return new KeyClient(vaultUrl, new identity.DefaultAzureCredential(), settings);
  const { tenantId, clientId, clientSecret, authorityHost } = credential;
  // Discovery asks Microsoft's public cloud about the authority, which a private one cannot reach and does not know.
  const authority = authorityHost ? { authorityHost, disableInstanceDiscovery: true } : {};
  const login = new identity.ClientSecretCredential(tenantId, clientId, clientSecret, { ...transport, ...authority });
  return new KeyClient(vaultUrl, login, settings);
}

/** A rotation policy adds versions to a key. The CA stays with the one that its certificate is for. */
async function findKey(
  client: KeyClient,
  options: AzureKeyOptions,
  chain: readonly Certificate[],
  abortSignal: AbortSignal,
): Promise<KeyVaultKey> {
  const { keyName, keyVersion } = options;
  const fits = (key: KeyVaultKey): boolean =>
    chain.some(({ publicKey }) => isSameKey(publicKey, publicKeyOf(nameOf(options), key)));
  const latest = await client.getKey(keyName, { version: keyVersion, abortSignal });
  if (keyVersion || chain.length === 0 || fits(latest)) return latest;

  let searched = 0;
  for await (const { version, enabled } of client.listPropertiesOfKeyVersions(keyName, { abortSignal })) {
    if (++searched > MAX_VERSIONS_SEARCHED) break;
    const key = enabled ? await client.getKey(keyName, { version, abortSignal }) : undefined;
    if (key && fits(key)) return key;
  }
  return latest;
}

function publicKeyOf(name: string, { key = {} }: KeyVaultKey): PublicKey {
  const [n, e, x, y] = [key.n, key.e, key.x, key.y].map((part) => Buffer.from(part ?? []).toString("base64url"));
  // Keys in an HSM have the types RSA-HSM and EC-HSM.
  const jwk = key.kty?.startsWith("RSA") ? { kty: "RSA", n, e } : { kty: "EC", crv: key.crv, x, y };
  try {
    return parsePublicKey(createPublicKey({ key: jwk, format: "jwk" }).export({ type: "spki", format: "der" }));
  } catch {
    throw new PkiError("KEY_UNSUPPORTED", `${name} is not ${SUPPORTED_KEYS}`);
  }
}
