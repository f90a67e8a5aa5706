import { Ledger } from "../../controller/roots/ledger.ts";
import { isRevoked, revocationsOf } from "../../controller/roots/revocations.ts";
import { stateDocument } from "../../controller/roots/state.ts";
import type { Store } from "../../controller/store/store.ts";
import type { Revocation } from "../../shared/api/revocation.ts";
import { createLogger } from "../../shared/log.ts";
import { formatTime } from "../../shared/pki/errors.ts";
import type { Purpose } from "../../shared/protocol/messages.ts";
import { workloadNames } from "../../shared/protocol/workload-names.ts";

export interface IssuedCertificate {
  namespace: string;
  pod: string;
  serviceAccount: string;
  identity: string;
  purpose: Purpose;
  serial: string;
  /** Its MeshRootCertificate. */
  root: string;
  notAfter: string;
  revoked: boolean;
  /** Whether its root is still trusted. */
  trusted: boolean;
  /** Whether its pod has ended. */
  gone: boolean;
}

/** The unexpired certificates that proxies hold, or held when their pods ended. */
export async function listCertificates(
  store: Store,
  revocations: readonly Revocation[] = revocationsOf(store),
): Promise<IssuedCertificate[]> {
  const [state, records] = await Promise.all([
    stateDocument(store).fetch(),
    new Ledger(store, createLogger("certs")).fetch(),
  ]);
  if (!state) throw new Error("this mesh has no root yet; start it first");
  const issued = records.flatMap((record) =>
    record.held
      .filter(({ notAfter }) => notAfter > Date.now())
      .map(({ serial, root: rootId, notAfter, purpose }): IssuedCertificate => {
        const { namespace, pod, serviceAccount } = record;
        const root = state.roots.find(({ id }) => id === rootId);
        const names = root && workloadNames(record, root, purpose);
        return {
          namespace,
          pod,
          serviceAccount,
          identity: names?.uris?.[0] ?? names?.dnsNames?.[0] ?? `${namespace}/${serviceAccount}`,
          purpose,
          serial,
          root: (root ?? state.former.find(({ id }) => id === rootId))?.name ?? rootId,
          notAfter: formatTime(notAfter),
          revoked: isRevoked(revocations, record, serial),
          trusted: root !== undefined,
          gone: record.gone === true,
        };
      }),
  );
  return issued.sort((a, b) => a.namespace.localeCompare(b.namespace) || a.pod.localeCompare(b.pod));
}
