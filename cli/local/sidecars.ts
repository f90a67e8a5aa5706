// Keeps one sidecar running for each Workload.

import { timeoutMs } from "../../controller/config/rules.ts";
import type { RunFile } from "../../controller/store/folder/run-file.ts";
import { meshSettings, type StoreReader } from "../../controller/store/store.ts";
import { listWorkloads, type MeshWorkload, subscribeToWorkloads } from "../../controller/store/workloads.ts";
import { DEFAULT_LIMITS } from "../../shared/protocol/config.ts";
import { LocalSidecar, launchSettings, type SidecarContext } from "./sidecar.ts";

/** Beyond its drain, for a sidecar to flush its logs. */
const EXIT_ALLOWANCE_MS = 5000;

export class LocalSidecars {
  readonly #store: StoreReader;
  readonly #context: SidecarContext;
  readonly #wanted = new Map<string, LocalSidecar>();
  readonly #leaving = new Set<LocalSidecar>();
  readonly #unsubscribe: () => void;

  constructor(store: StoreReader, context: SidecarContext) {
    this.#store = store;
    this.#context = context;
    for (const workload of listWorkloads(store)) this.#start(workload);
    this.#unsubscribe = subscribeToWorkloads(store, ({ before, after }) => {
      if (before && after && launchSettings(before) === launchSettings(after)) return;
      if (before) this.#stop(before.key);
      if (after) this.#start(after);
      context.onChange();
    });
  }

  describe(): RunFile["workloads"] {
    return Object.fromEntries(
      [...this.#wanted].flatMap(([key, { adminPort, pid }]) => (adminPort ? [[key, { adminPort, pid }]] : [])),
    );
  }

  /** Resolves when every process is gone. */
  async close(): Promise<void> {
    this.#unsubscribe();
    for (const key of this.#wanted.keys()) this.#stop(key);
    await Promise.all([...this.#leaving].map(({ ended }) => ended));
  }

  /** Cuts short the drains that are under way. */
  hurry(): void {
    for (const sidecar of this.#leaving) sidecar.stop(0);
  }

  #start(workload: MeshWorkload): void {
    const replaced = [...this.#leaving].findLast((sidecar) => sidecar.workload.key === workload.key);
    this.#wanted.set(workload.key, new LocalSidecar(workload, this.#context, replaced?.ended));
  }

  #stop(key: string): void {
    const sidecar = this.#wanted.get(key);
    if (!sidecar) return;
    const { drainTimeout } = meshSettings(this.#store).sidecar.limits;
    this.#wanted.delete(key);
    this.#leaving.add(sidecar);
    sidecar.stop((drainTimeout ? timeoutMs(drainTimeout) : DEFAULT_LIMITS.drainTimeoutMs) + EXIT_ALLOWANCE_MS);
    void sidecar.ended.then(() => this.#leaving.delete(sidecar));
  }
}
