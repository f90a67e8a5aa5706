// Telling which proxies in the ledger have gone, and forgetting them in time.
import { Pod } from "../../shared/api/core.ts";
import { Workload } from "../../shared/api/workload.ts";
import type { Store, StoreReader } from "../store/store.ts";
import { findWorkload, type MeshWorkload, workloadOf } from "../store/workloads.ts";
import type { Ledger } from "./ledger.ts";
import { type Holder, lastExpiry, type ProxyRecord } from "./ledger-records.ts";
import { revocationOf, revocationsOf } from "./revocations.ts";

const MAX_CHECKS_AT_ONCE = 32;
/** A pod that has gone can be revoked until its certificates end, but short Jobs must not fill the ledger. */
const MAX_GONE_RECORDS = 1000;

/** "No" lets a rotation go on without it, so that answer never comes from the cache, which may not know a new pod. */
export async function isRunning(store: Store, holder: Holder): Promise<boolean> {
  if (seemsRunning(store, holder)) return true;
  const { namespace, pod } = holder;
  const resource = (await store.fetch(Pod, namespace, pod)) ?? (await store.fetch(Workload, namespace, pod));
  return isSame(resource && workloadOf(resource), holder);
}

export function mayBeRunning(store: StoreReader, record: ProxyRecord): boolean {
  return !record.gone || seemsRunning(store, record);
}

export async function noteDepartures(store: Store, ledger: Ledger, now: number): Promise<void> {
  const absent = ledger.cached().filter((record) => !seemsRunning(store, record));
  const confirming = absent
    .filter(({ gone }) => !gone)
    .slice(0, MAX_CHECKS_AT_ONCE)
    .map(async (record) => {
      if (await isRunning(store, record)) return;
      await ledger.change(record.uid, (current) => current && { ...current, gone: true });
    });

  const revocations = revocationsOf(store).filter(({ spec }) => spec.pod);
  const forgetting = absent
    .filter(({ gone }) => gone)
    .sort((a, b) => lastExpiry(b) - lastExpiry(a))
    .filter(
      (record, index) => lastExpiry(record) < now || (index >= MAX_GONE_RECORDS && !revocationOf(revocations, record)),
    )
    .map(({ uid }) => ledger.change(uid, (current) => (current?.gone ? undefined : current)));
  await Promise.all([...confirming, ...forgetting]);
}

function seemsRunning(store: StoreReader, holder: Holder): boolean {
  return isSame(findWorkload(store, holder.namespace, holder.pod), holder);
}

function isSame(workload: MeshWorkload | undefined, { uid }: Holder): boolean {
  return workload?.uid === uid && workload.live;
}
