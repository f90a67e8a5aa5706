// Leader election on a Lease. Expiry is judged by how long the Lease has not changed, never by comparing clocks.
import { setTimeout as sleep } from "node:timers/promises";
import { type Logger, messageOf } from "../../../shared/log.ts";
import { type ApiObject, hasStatus, type KubernetesApi, pathOf } from "./api.ts";

export const LEASE = { group: "coordination.k8s.io", version: "v1", plural: "leases" };
export const LEASE_NAME = "osm-controller";

const DURATION_SECONDS = 15;
/** A leader that cannot renew stands down well before another may take over. */
const RENEW_DEADLINE_MS = 10_000;
const RENEW_EVERY_MS = 2000;
const POLL_EVERY_MS = 1000;

export interface Lease extends ApiObject {
  spec: {
    holderIdentity?: string;
    renewTime?: string;
    acquireTime?: string;
    leaseTransitions?: number;
    leaseDurationSeconds?: number;
  };
}

export class Election {
  readonly #api: KubernetesApi;
  readonly #namespace: string;
  readonly #replica: string;
  readonly #log: Logger;
  readonly #listeners = new Set<(isLeader: boolean) => void>();
  readonly #stop = new AbortController();
  #seen = { version: "", at: 0 };
  #held: Lease | undefined;
  #leadsUntil = 0;
  #announced = false;
  #running: Promise<void> | undefined;

  constructor(api: KubernetesApi, namespace: string, replica: string, log: Logger) {
    this.#api = api;
    this.#namespace = namespace;
    this.#replica = replica;
    this.#log = log;
  }

  async start(): Promise<void> {
    await this.#round();
    this.#running = this.#run();
  }

  /** Asks the clock, so that a leader that was frozen knows at once that it is one no more. */
  isLeader(): boolean {
    return performance.now() < this.#leadsUntil;
  }

  onChange(listener: (isLeader: boolean) => void): () => void {
    this.#listeners.add(listener);
    return () => void this.#listeners.delete(listener);
  }

  /** Leaves the election, and frees the Lease so that the next leader need not wait for it to expire. */
  async resign(): Promise<void> {
    this.#stop.abort();
    await this.#running;
    const held = this.isLeader() ? this.#held : undefined;
    this.#leadsUntil = 0;
    this.#announce();
    if (!held) return;
    await this.#write({ ...held, spec: { ...held.spec, holderIdentity: "" } }).catch((error) =>
      this.#log.warn("cannot release the lease", { error: messageOf(error) }),
    );
  }

  async #run(): Promise<void> {
    const { signal } = this.#stop;
    for (;;) {
      await sleep(this.isLeader() ? RENEW_EVERY_MS : POLL_EVERY_MS, undefined, { signal }).catch(() => {});
      if (signal.aborted) return;
      await this.#round();
    }
  }

  async #round(): Promise<void> {
    this.#announce();
    try {
      await this.#acquire();
    } catch (error) {
      if (!hasStatus(error, 409)) this.#log.warn("cannot read or renew the lease", { error: messageOf(error) });
    }
    this.#announce();
  }

  async #acquire(): Promise<void> {
    const started = performance.now();
    const lease = await this.#read();
    const { holderIdentity, leaseDurationSeconds = DURATION_SECONDS, leaseTransitions = 0 } = lease.spec;
    const version = lease.metadata.resourceVersion ?? "";
    if (version !== this.#seen.version) this.#seen = { version, at: performance.now() };
    const mine = holderIdentity === this.#replica;
    if (!mine) this.#leadsUntil = 0;
    if (!mine && holderIdentity && started - this.#seen.at < leaseDurationSeconds * 1000) return;

    const now = new Date().toISOString().replace("Z", "000Z");
    const taken = mine
      ? lease.spec
      : { holderIdentity: this.#replica, acquireTime: now, leaseTransitions: leaseTransitions + 1 };
    this.#held = await this.#write({
      ...lease,
      spec: { ...taken, renewTime: now, leaseDurationSeconds: DURATION_SECONDS },
    });
    this.#leadsUntil = started + RENEW_DEADLINE_MS;
  }

  async #read(): Promise<Lease> {
    try {
      return await this.#api.call("GET", pathOf(LEASE, this.#namespace, LEASE_NAME), { signal: promptly() });
    } catch (error) {
      if (hasStatus(error, 404)) return { metadata: { name: LEASE_NAME }, spec: {} };
      throw error;
    }
  }

  #write(lease: Lease): Promise<Lease> {
    const exists = lease.metadata.resourceVersion !== undefined;
    const path = pathOf(LEASE, this.#namespace, exists ? LEASE_NAME : "");
    return this.#api.call(exists ? "PUT" : "POST", path, { body: lease, signal: promptly() });
  }

  #announce(): void {
    if (this.#announced === this.isLeader()) return;
    this.#announced = !this.#announced;
    this.#log.info(this.#announced ? "this replica now leads" : "this replica no longer leads");
    for (const listener of this.#listeners) listener(this.#announced);
  }
}

function promptly(): AbortSignal {
  return AbortSignal.timeout(RENEW_DEADLINE_MS / 2);
}
