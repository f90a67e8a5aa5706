// Where Tresor's keys are. The Secret that a MeshRootCertificate names is the source. Beside it there may be:
//   postern-root-<id>       a copy of each key in use, so that the old key still signs after the source has changed;
//   postern-successor-<id>  a newer key for a source that is someone else's to write.
import { isDeepStrictEqual } from "node:util";
import { Secret, secretData } from "../../shared/api/core.ts";
import { MeshRootCertificate } from "../../shared/api/mesh-root-certificate.ts";
import type { Provider } from "../../shared/api/providers.ts";
import type { Logger } from "../../shared/log.ts";
import { isSelfIssued } from "../../shared/pki/certificate.ts";
import { certificatesToPem, privateKeyToPem, readCertificates } from "../../shared/pki/files.ts";
import { createRoot } from "../../shared/pki/issuers/tresor.ts";
import type { KeyType } from "../../shared/pki/key-types.ts";
import { caCertificatesOf } from "../issuers/ca-secret.ts";
import { fetchSecret, type IssuerContext, requireSecret } from "../issuers/context.ts";
import type { Store } from "../store/store.ts";
import { discoverRoot, issuerContext } from "./discover.ts";
import { STATE_LABEL } from "./documents.ts";
import { managerOf } from "./ownership.ts";
import type { Root } from "./state.ts";

const ROOT_ANNOTATION = "postern.mesh/root";
const TRESOR_COMMON_NAME = "osm-ca.openservicemesh.io";

const copyName = (rootId: string): string => `postern-root-${rootId}`;
const successorName = (sourceId: string): string => `postern-successor-${sourceId}`;
const tresorAt = (name: string): Provider => ({ tresor: { ca: { secretRef: { name } } } });

export function signingProvider({ id, provider }: Root): Provider {
  return provider.tresor ? tresorAt(copyName(id)) : provider;
}

/** Finds the key that is meant to sign, and makes sure of its copy. */
export async function resolveTresor(store: Store, mrc: MeshRootCertificate, context: IssuerContext): Promise<Root> {
  const source = await readRoot(mrc, mrc.spec.provider, context);
  const successor = successorName(source.root.id);
  const succeeded = await fetchSecret({ name: successor }, context);
  const { root, secret } = succeeded ? await readRoot(mrc, tresorAt(successor), context) : source;
  await writeOwn(store, copyName(root.id), "key", root.name, dataOf(secret));
  return root;
}

/** Gives the root a new key under its old name, which starts a rotation. No role changes. */
export async function replaceKey(
  store: Store,
  mrc: MeshRootCertificate,
  keyType: KeyType | undefined,
  log: Logger,
): Promise<void> {
  const context = issuerContext(store, log, mrc.spec);
  const { root, secret } = await readRoot(mrc, mrc.spec.provider, context);
  const { chain, key } = await createRoot({ keyType });
  const data = secretData({ "ca.crt": certificatesToPem(chain), "private.key": privateKeyToPem(key) });
  const madeByTresor = readCertificates(root.pem)[0]!.subject.commonName === TRESOR_COMMON_NAME;
  const successor = successorName(root.id);
  const { namespace, name } = secret.metadata;
  const ours = madeByTresor && "private.key" in secret.data && !managerOf(secret) && !isShared(store, mrc);
  if (ours && namespace === store.controlPlaneNamespace && !(await fetchSecret({ name: successor }, context))) {
    await store.update(Secret, namespace, name, () => ({ data: { ...data, expiration: null } }));
  } else {
    await writeOwn(store, successor, "successor", root.name, data);
  }
}

/** An intermediate is part of someone's larger PKI, which a root of Tresor's making would leave. */
export async function signsAsRoot(store: Store, root: Root): Promise<boolean> {
  const copy = await store.fetch(Secret, store.controlPlaneNamespace, copyName(root.id));
  return copy !== undefined && caCertificatesOf(copy).every(isSelfIssued);
}

/** Puts a lost source back from its copy. */
export async function restoreSource(store: Store, root: Root): Promise<boolean> {
  const { name, namespace = store.controlPlaneNamespace } = root.provider.tresor!.ca.secretRef;
  const copy = await store.fetch(Secret, store.controlPlaneNamespace, copyName(root.id));
  if (copy) await store.createIfAbsent(Secret, { metadata: { namespace, name }, data: copy.data });
  return copy !== undefined;
}

/** Deletes the copies of roots that have left the mesh, and the successors of resources that are no more. */
export async function removeUnusedKeys(store: Store, needed: readonly Root[]): Promise<void> {
  const namespace = store.controlPlaneNamespace;
  for (const { metadata } of store.list(Secret, namespace)) {
    const kind = metadata.labels[STATE_LABEL];
    const owner = metadata.annotations[ROOT_ANNOTATION] ?? "";
    const unused =
      kind === "key"
        ? !needed.some(({ id }) => copyName(id) === metadata.name)
        : kind === "successor" &&
          !needed.some(({ name }) => name === owner) &&
          !store.get(MeshRootCertificate, namespace, owner);
    if (unused) await store.delete(Secret, namespace, metadata.name);
  }
}

/** Whether another MeshRootCertificate names the same Secret. */
export function isShared(store: Store, { metadata, spec }: MeshRootCertificate): boolean {
  return store
    .list(MeshRootCertificate, metadata.namespace)
    .some(
      (other) =>
        other.metadata.name !== metadata.name &&
        other.spec.provider.tresor?.ca.secretRef.name === spec.provider.tresor?.ca.secretRef.name,
    );
}

/** A root, with the very Secret that it came from. */
async function readRoot(
  mrc: MeshRootCertificate,
  provider: Provider,
  context: IssuerContext,
): Promise<{ root: Root; secret: Secret }> {
  const { secretRef } = provider.tresor!.ca;
  let before = await fetchSecret(secretRef, context);
  for (;;) {
    const root = await discoverRoot(mrc, context, provider);
    const secret = await requireSecret(secretRef, context);
    if (before && isDeepStrictEqual(dataOf(before), dataOf(secret))) return { root, secret };
    before = secret;
  }
}

function dataOf({ data, stringData = {} }: Secret): Record<string, string> {
  return { ...data, ...secretData(stringData) };
}

async function writeOwn(
  store: Store,
  name: string,
  kind: "key" | "successor",
  root: string,
  data: Record<string, string>,
): Promise<void> {
  const namespace = store.controlPlaneNamespace;
  const updated = await store.update(Secret, namespace, name, (current) => {
    const cleared = Object.fromEntries(Object.keys(current.data).map((key) => [key, null]));
    return isDeepStrictEqual(current.data, data) ? undefined : { data: { ...cleared, ...data } };
  });
  if (updated) return;
  const metadata = { namespace, name, labels: { [STATE_LABEL]: kind }, annotations: { [ROOT_ANNOTATION]: root } };
  await store.createIfAbsent(Secret, { metadata, data });
}
