// A copy of the trusted roots in Kubernetes objects: written when the roots change, and again when the objects do.
import type { Kind, Resource } from "../../shared/api/kind.ts";
import { type Logger, messageOf } from "../../shared/log.ts";
import type { PublishedTrust, TrustPublisher } from "../roots/publisher.ts";
import { ResourceCache } from "../store/cache.ts";
import type { ApiObject, KubernetesApi } from "../store/kubernetes/api.ts";
import { readObject, Watch } from "../store/kubernetes/watch.ts";
import type { Store } from "../store/store.ts";

/** Merges a burst of changes, and bounds a fight with a tool that keeps writing its own value. */
const REPAIR_DELAY_MS = 100;
export const RETRY_DELAY_MS = 2000;

export interface CopyOptions {
  api: KubernetesApi;
  store: Store;
  log: Logger;
}

export abstract class TrustCopy implements TrustPublisher {
  abstract readonly name: string;
  abstract readonly settleMs: number;
  protected readonly options: CopyOptions;
  protected readonly cache: ResourceCache;
  readonly #kind: Kind;
  readonly #watch: Watch;
  /** What this replica last published, while it leads. */
  #trust: PublishedTrust | undefined;
  #writing: Promise<unknown> = Promise.resolve();
  #repair: NodeJS.Timeout | undefined;

  /** Watches the objects of that kind and name, in every namespace. */
  constructor(options: CopyOptions, kind: Kind, name: string) {
    const { api, store, log } = options;
    this.options = options;
    this.#kind = kind;
    this.cache = new ResourceCache((error) => log.error("a listener failed", { error: messageOf(error) }));
    this.#watch = new Watch({ api, cache: this.cache, kind, fieldSelector: `metadata.name=${name}`, log });
    this.cache.subscribe(kind, () => this.repairSoon());
    store.onLeadership((isLeader) => {
      if (!isLeader) this.#trust = undefined;
    });
  }

  start(): Promise<void> {
    return this.#watch.start();
  }

  close(): void {
    this.#watch.close();
    clearTimeout(this.#repair);
  }

  publish(trust: PublishedTrust): Promise<void> {
    const isRepair = this.#trust?.pem === trust.pem;
    this.#trust = trust;
    return this.#enqueue(isRepair);
  }

  /** Writes whatever differs from `trust`. */
  protected abstract write(trust: PublishedTrust, isRepair: boolean): Promise<void>;

  protected observe(object: ApiObject): Resource | undefined {
    const resource = readObject(this.#kind, object);
    if (typeof resource === "string") return undefined;
    this.#watch.observe(resource);
    return resource;
  }

  protected repairSoon(delayMs: number = REPAIR_DELAY_MS): void {
    this.#repair ??= setTimeout(() => {
      this.#repair = undefined;
      if (!this.options.store.isLeader()) return;
      this.#enqueue(true).catch((error) => {
        this.options.log.warn(`cannot write the ${this.name}`, { error: messageOf(error) });
        this.repairSoon(RETRY_DELAY_MS);
      });
    }, delayMs);
  }

  /** One write at a time, each of the newest roots, so that an old set never lands after a new one. */
  #enqueue(isRepair: boolean): Promise<void> {
    const written = this.#writing.then(() => this.#trust && this.write(this.#trust, isRepair));
    this.#writing = written.catch(() => {});
    return written;
  }
}
