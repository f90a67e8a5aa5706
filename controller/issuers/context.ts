import { Secret, secretValue } from "../../shared/api/core.ts";
import type { SecretKey, SecretRef } from "../../shared/api/providers.ts";
import type { Logger } from "../../shared/log.ts";
import { PkiError } from "../../shared/pki/errors.ts";
import type { Issuer } from "../../shared/pki/issuer.ts";
import type { Store } from "../store/store.ts";

export interface IssuerContext {
  store: Pick<Store, "fetch" | "createIfAbsent" | "delete">;
  /** The MeshRootCertificate's. */
  namespace: string;
  trustDomain: string;
  /** Undefined where the MeshRootCertificate does not say: on, unless an OSM user's Vault role signs no URIs. */
  spiffeEnabled: boolean | undefined;
  /** False once a root has been in use. A missing Secret is then an error, and never the cue for a new root. */
  mayCreateRoot: boolean;
  log: Logger;
  /** The token that Vault's Kubernetes auth is shown; the pod's own by default. */
  serviceAccountTokenFile?: string;
}

export interface MeshIssuer extends Issuer {
  /** Whether to ask it for SPIFFE IDs. Settled once `roots` has resolved. */
  readonly spiffeEnabled: boolean;
}

export function describeSecret({ name, namespace }: SecretRef, context: IssuerContext): string {
  return `Secret ${namespace ?? context.namespace}/${name}`;
}

/** Reads past the cache, so that a lost watch event cannot keep an old Secret in use. */
export function fetchSecret({ name, namespace }: SecretRef, context: IssuerContext): Promise<Secret | undefined> {
  return context.store.fetch(Secret, namespace ?? context.namespace, name);
}

export async function requireSecret(ref: SecretRef, context: IssuerContext): Promise<Secret> {
  const secret = await fetchSecret(ref, context);
  if (!secret) throw new PkiError("ISSUER_MISCONFIGURED", `${describeSecret(ref, context)} does not exist`);
  return secret;
}

/** The first of these entries that the Secret has. */
export function requireEntry(secret: Secret, ...keys: string[]): Buffer {
  const value = keys.map((key) => secretValue(secret, key)).find((found) => found?.length);
  if (value) return value;
  const { namespace, name } = secret.metadata;
  const present = Object.keys({ ...secret.data, ...secret.stringData }).join(", ") || "nothing";
  throw new PkiError(
    "ISSUER_MISCONFIGURED",
    `Secret ${namespace}/${name} has no ${keys.join(" or ")}; it has ${present}`,
  );
}

export async function readSecretKey({ secretKeyRef }: SecretKey, context: IssuerContext): Promise<Buffer> {
  return requireEntry(await requireSecret(secretKeyRef, context), secretKeyRef.key);
}
