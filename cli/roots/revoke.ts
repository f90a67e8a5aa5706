import { createHash } from "node:crypto";
import { isDeepStrictEqual } from "node:util";
import { Ledger } from "../../controller/roots/ledger.ts";
import { revocationsOf } from "../../controller/roots/revocations.ts";
import type { Store } from "../../controller/store/store.ts";
import { findWorkload } from "../../controller/store/workloads.ts";
import { describeTarget, Revocation } from "../../shared/api/revocation.ts";
import { describeProblem, validate } from "../../shared/api/validate.ts";
import { createLogger } from "../../shared/log.ts";
import { canonicalSerial } from "../../shared/protocol/messages.ts";
import { listCertificates } from "./certificates.ts";

type Spec = Revocation["spec"];

export function specOf(flags: { serial?: string; pod?: string; identity?: string; reason?: string }): Spec {
  const { serial, pod, identity, reason } = flags;
  if ([serial, pod, identity].filter((flag) => flag !== undefined).length !== 1) {
    throw new Error("give exactly one of --serial, --pod and --identity");
  }
  const spec: Spec = { reason, serial: serial && canonicalSerial(serial) };
  if (pod !== undefined) spec.pod = split(pod, "--pod must be namespace/name");
  if (identity !== undefined) {
    const account = identity.replace(/^spiffe:\/\/[^/]+\/([^/]+)\/([^/]+)$/, "$2/$1");
    const { namespace, name } = split(account, "--identity must be namespace/account, or a SPIFFE ID of this mesh");
    spec.identity = { namespace, serviceAccount: name };
  }
  const { apiVersion, kind } = Revocation;
  const result = validate(Revocation, { apiVersion, kind, metadata: { name: "check" }, spec });
  if (!result.ok) throw new Error(result.errors.map(describeProblem).join("; ").replaceAll("spec.", "--"));
  return result.resource.spec;
}

/** A mistyped name would otherwise look like a revocation, while the pod that was meant goes on. */
export async function checkPodIsKnown(store: Store, spec: Spec): Promise<void> {
  if (!spec.pod) return;
  const { namespace, name } = spec.pod;
  if (findWorkload(store, namespace, name)) return;
  if (revocationsOf(store).some((revocation) => sameTarget(revocation.spec, spec))) return;
  const records = await new Ledger(store, createLogger("revoke")).fetch();
  if (records.some((record) => record.namespace === namespace && record.pod === name)) return;
  throw new Error(
    `no pod, Workload or issued certificate has the name ${namespace}/${name}, so nothing was revoked; ` +
      "check the name with postern certs, or give --force to revoke it anyway",
  );
}

export async function revoke(store: Store, spec: Spec): Promise<{ name: string; certificates: number }> {
  const metadata = { namespace: store.controlPlaneNamespace, name: nameFor(spec) };
  const { resource } = await store.createIfAbsent(Revocation, { metadata, spec });
  if (!sameTarget(resource.spec, spec)) throw new Error(`Revocation ${metadata.name} exists, and names something else`);
  const certificates = (await listCertificates(store, [resource])).filter(({ revoked }) => revoked).length;
  return { name: metadata.name, certificates };
}

/** Gives the names of the Revocations that it deleted. */
export async function undoRevocation(store: Store, spec: Spec): Promise<string[]> {
  const names = revocationsOf(store)
    .filter((revocation) => sameTarget(revocation.spec, spec))
    .map(({ metadata }) => metadata.name);
  if (names.length === 0) throw new Error(`no Revocation names ${describeTarget(spec)}`);
  for (const name of names) await store.delete(Revocation, store.controlPlaneNamespace, name);
  return names;
}

function split(text: string, fault: string): { namespace: string; name: string } {
  const [namespace, name, more] = text.split("/");
  if (!namespace || !name || more !== undefined) throw new Error(fault);
  return { namespace, name };
}

function sameTarget(a: Spec, b: Spec): boolean {
  const targetOf = ({ serial, pod, identity }: Spec) => [serial && canonicalSerial(serial), pod, identity];
  return isDeepStrictEqual(targetOf(a), targetOf(b));
}

/** The same target gets the same name, so that revoking twice changes nothing. */
function nameFor(spec: Spec): string {
  const target = describeTarget(spec);
  const readable = target.replace(/[^a-z0-9]+/g, "-").slice(0, 54);
  return `${readable}-${createHash("sha256").update(target).digest("hex").slice(0, 8)}`;
}
