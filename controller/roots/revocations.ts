// From Revocations and the ledger to the list that sidecars enforce.
import { describeTarget, Revocation } from "../../shared/api/revocation.ts";
import { canonicalSerial, type Revoked } from "../../shared/protocol/messages.ts";
import { reportStatus } from "../store/status.ts";
import type { Store, StoreReader } from "../store/store.ts";
import type { Holder, ProxyRecord } from "./ledger-records.ts";

export function revocationsOf(store: StoreReader): readonly Revocation[] {
  return store.list(Revocation, store.controlPlaneNamespace);
}

/** The Revocation that keeps this workload from getting certificates. One by serial does not. */
export function revocationOf(revocations: readonly Revocation[], holder: Holder): Revocation | undefined {
  return revocations.find(
    ({ spec: { pod, identity } }) =>
      (pod?.namespace === holder.namespace && pod.name === holder.pod) ||
      (identity?.namespace === holder.namespace && identity.serviceAccount === holder.serviceAccount),
  );
}

export function isRevoked(revocations: readonly Revocation[], holder: Holder, serial: string): boolean {
  const named = ({ spec }: Revocation): boolean =>
    spec.serial !== undefined && canonicalSerial(spec.serial) === canonicalSerial(serial);
  return revocations.some(named) || revocationOf(revocations, holder) !== undefined;
}

/** A certificate does not name its pod, so a pod is revoked through every serial that it was issued. */
export function listRevoked(revocations: readonly Revocation[], records: readonly ProxyRecord[]): Revoked {
  const byPod = revocations.filter(({ spec }) => spec.pod);
  const pods = records.filter((record) => revocationOf(byPod, record));
  const serials = [
    ...revocations.flatMap(({ spec }) => spec.serial ?? []),
    ...pods.flatMap(({ held, former }) => [...held.map(({ serial }) => serial), ...former.map(([serial]) => serial)]),
  ];
  return {
    serials: [...new Set(serials.map(canonicalSerial))].sort(),
    accounts: revocations
      .flatMap(({ spec: { identity } }) => (identity ? `${identity.namespace}/${identity.serviceAccount}` : []))
      .sort(),
    endingBy: pods.flatMap(({ namespace, serviceAccount, forgottenUntil }) =>
      forgottenUntil ? { account: `${namespace}/${serviceAccount}`, notAfter: forgottenUntil } : [],
    ),
  };
}

export async function reportRevocations(store: Store, records: readonly ProxyRecord[]): Promise<void> {
  for (const revocation of store.list(Revocation)) {
    const { controlPlaneNamespace } = store;
    const inForce = revocation.metadata.namespace === controlPlaneNamespace;
    const certificates = records.flatMap((record) =>
      record.held.filter(({ serial }) => inForce && isRevoked([revocation], record, serial)),
    ).length;
    await reportStatus(store, Revocation, revocation, { target: describeTarget(revocation.spec), certificates }, [
      inForce
        ? { type: "Ready", status: "True", reason: "InForce", message: "" }
        : { type: "Ready", status: "False", reason: "WrongNamespace", message: `move it to ${controlPlaneNamespace}` },
    ]);
  }
}
