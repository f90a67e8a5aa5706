// The Secret that holds a CA's certificate, and for Tresor its key: OSM's `osm-ca-bundle`.
import { Secret, secretData, secretValue } from "../../shared/api/core.ts";
import type { SecretRef } from "../../shared/api/providers.ts";
import { type Certificate, fingerprint } from "../../shared/pki/certificate.ts";
import { PkiError } from "../../shared/pki/errors.ts";
import { certificatesToPem, privateKeyToPem, readCertificates } from "../../shared/pki/files.ts";
import type { PrivateKey } from "../../shared/pki/keys.ts";
import { describeSecret, fetchSecret, type IssuerContext, requireEntry } from "./context.ts";

type NewRoot = { chain: readonly Certificate[]; key?: PrivateKey };

/** Of several replicas that start at once, one's root is stored, and all use that one. */
export async function ensureCaSecret(
  ref: SecretRef,
  context: IssuerContext,
  makeRoot: () => Promise<NewRoot>,
): Promise<Secret> {
  const existing = await fetchSecret(ref, context);
  if (existing) return existing;
  const where = describeSecret(ref, context);
  if (!context.mayCreateRoot) {
    const advice = "restore it from a backup, or rotate to a new MeshRootCertificate";
    throw new PkiError("ISSUER_MISCONFIGURED", `${where} is gone, and its root is in use; ${advice}`);
  }

  const { chain, key } = await makeRoot();
  const { resource, created } = await context.store.createIfAbsent(Secret, {
    metadata: {
      name: ref.name,
      namespace: ref.namespace ?? context.namespace,
      labels: { "app.kubernetes.io/name": "openservicemesh.io" },
    },
    type: "Opaque",
    data: secretData({ "ca.crt": certificatesToPem(chain), ...(key && { "private.key": privateKeyToPem(key) }) }),
  });
  if (created) context.log.info("made a new root", { secret: where, fingerprint: fingerprint(chain[0]!) });
  return resource;
}

/** A `kubernetes.io/tls` Secret, as cert-manager writes for an intermediate, has the chain in two entries. */
export function caCertificatesOf(secret: Secret): Certificate[] {
  requireEntry(secret, "ca.crt", "tls.crt");
  return ["tls.crt", "ca.crt"].flatMap((key) => {
    const content = secretValue(secret, key);
    return content?.length ? naming(secret, key, () => readCertificates(content)) : [];
  });
}

/** Says in which Secret, and where in it, a fault lies. */
export function naming<T>({ metadata }: Secret, entry: string, read: () => T): T {
  try {
    return read();
  } catch (error) {
    if (!(error instanceof PkiError)) throw error;
    throw new PkiError(error.code, `Secret ${metadata.namespace}/${metadata.name}, ${entry}: ${error.message}`);
  }
}
