// What a replica does about roots when it starts.
import { setTimeout as sleep } from "node:timers/promises";
import { Secret } from "../../shared/api/core.ts";
import {
  DEFAULT_CA_SECRET,
  DEFAULT_ROOT_NAME,
  MeshRootCertificate,
  type RootSpec,
} from "../../shared/api/mesh-root-certificate.ts";
import type { Logger } from "../../shared/log.ts";
import type { Store } from "../store/store.ts";
import { firstState, type Party } from "./decide.ts";
import type { Ledger } from "./ledger.ts";
import { presentedRoots } from "./ledger-records.ts";
import { type RootState, signerOf, stateDocument } from "./state.ts";
import { restoreSource } from "./tresor-keys.ts";
import type { Wishes } from "./wishes.ts";

const FIRST_ROOT_MS = 10_000;

export interface FirstStateOptions {
  store: Store;
  log: Logger;
  /** The first MeshRootCertificate, where it differs from Tresor in `cluster.local`. */
  defaultRoot?: Partial<RootSpec>;
  /**
   * What becomes of a root in use whose Secret is missing at start. By default the Secret is put back. `replace` is
   * OSM's way to ask for a new root; here that goes through a rotation like any other.
   */
  lostSecret?: "restore" | "replace";
}

export async function loadState(options: FirstStateOptions, wishes: Wishes, ledger: Ledger): Promise<RootState> {
  const { store } = options;
  const document = stateDocument(store);
  const deadline = performance.now() + FIRST_ROOT_MS;
  for (;;) {
    const stored = await document.fetch();
    await ensureResource(options, stored);
    if (stored) {
      await mendLostSecrets(options, stored, wishes);
      return stored;
    }
    const { wish, problems } = await wishes.read(undefined);
    if (wish) {
      const parties = (await ledger.fetch()).map(
        (record): Party => ({
          kind: "proxy",
          name: record.pod,
          epoch: 0,
          presents: presentedRoots(record, Date.now()),
        }),
      );
      await document.update((current) => (current ? undefined : firstState(wish, parties, Date.now())));
    } else if (problems.size > 0 && performance.now() > deadline) {
      const why = [...problems].map(([name, problem]) => `MeshRootCertificate ${name}: ${problem}`);
      throw new Error(`there is no root to sign with. ${why.join(". ")}`);
    } else {
      await sleep(500);
    }
  }
}

/** With no MeshRootCertificate at all, the one that signed before comes back. Only a new mesh gets the default. */
async function ensureResource({ store, defaultRoot }: FirstStateOptions, state: RootState | undefined): Promise<void> {
  const namespace = store.controlPlaneNamespace;
  if (store.list(MeshRootCertificate, namespace).length > 0) return;
  const tresor = { ca: { secretRef: { name: DEFAULT_CA_SECRET, namespace } } };
  const wanted = state ? signerOf(state) : { name: DEFAULT_ROOT_NAME, ...defaultRoot };
  const { name, provider = { tresor }, trustDomain, spiffeEnabled } = wanted;
  const spec = { role: "active" as const, provider, trustDomain, spiffeEnabled };
  await store.createIfAbsent(MeshRootCertificate, { metadata: { namespace, name }, spec });
}

async function mendLostSecrets(
  { store, log, lostSecret }: FirstStateOptions,
  state: RootState,
  wishes: Wishes,
): Promise<void> {
  for (const root of state.roots.toReversed()) {
    const mrc = store.get(MeshRootCertificate, store.controlPlaneNamespace, root.name);
    const ref = root.provider.tresor?.ca.secretRef;
    if (!mrc || !ref || mrc.spec.provider.tresor?.ca.secretRef.name !== ref.name) continue;
    if (await store.fetch(Secret, ref.namespace ?? store.controlPlaneNamespace, ref.name)) continue;
    if (lostSecret === "replace") {
      const message = `Secret ${ref.name} was deleted, so a new root is made and the mesh is rotated to it`;
      log.warn(message, { root: root.name });
      store.recordEvent(mrc, { type: "Warning", reason: "SecretLost", message });
      wishes.replaceable.add(root.name);
    } else if (await restoreSource(store, root)) {
      log.warn(`Secret ${ref.name} was missing, and has been restored from its copy`, { root: root.name });
    }
  }
}
