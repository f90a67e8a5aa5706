// Tells each connected proxy's stream when its view has changed.
import { type Logger, messageOf } from "../../shared/log.ts";
import type { ProxyConfig, ServiceKey } from "../../shared/protocol/config.ts";
import type { TelemetryConfig } from "../../shared/protocol/telemetry.ts";
import type { StoreReader } from "../store/store.ts";
import { findWorkload, type MeshWorkload } from "../store/workloads.ts";
import { ConfigCompiler } from "./compiler.ts";

/** Changes come in bursts, such as a pod and its EndpointSlice, and each burst should cost one update. */
const BATCH_MS = 20;
/** A batch looks at every view and may write to every proxy, so the more there are, the longer changes gather. */
const REST_MS_PER_PROXY = 0.3;
const MAX_REST_MS = 600;

type ProxyName = Pick<MeshWorkload, "namespace" | "pod">;

export interface Views {
  /** Undefined while the workload is not in the store. What has not changed keeps its identity. */
  configFor(workload: ProxyName): ProxyConfig | undefined;
  /** Calls back when `configFor` has a new answer. Returns the way to stop. */
  subscribe(workload: ProxyName, listener: () => void): () => void;
  /** Whether this address leads to a sidecar, whoever may call it: such an address is never dialled in plaintext. */
  meshServiceAt(address: string, port: number): ServiceKey | undefined;
}

export interface ViewsOptions {
  store: StoreReader;
  log: Logger;
  telemetryFor(workload: MeshWorkload): TelemetryConfig;
  /** Called after each batch, with the number of changes in it. */
  onBatch?(changes: number): void;
}

export class LiveViews implements Views {
  readonly compiler: ConfigCompiler;
  /** Changes that are waiting for the next batch. */
  queued = 0;
  readonly #options: ViewsOptions;
  readonly #subscriptions = new Set<{ workload: ProxyName; listener: () => void; last: ProxyConfig | undefined }>();
  #timer: NodeJS.Timeout | undefined;
  #restUntil = 0;

  constructor(options: ViewsOptions) {
    this.#options = options;
    this.compiler = new ConfigCompiler(options.store, () => this.changed());
  }

  configFor({ namespace, pod }: ProxyName): ProxyConfig | undefined {
    const workload = findWorkload(this.#options.store, namespace, pod);
    return workload && this.compiler.compile(workload, this.#options.telemetryFor(workload));
  }

  subscribe(workload: ProxyName, listener: () => void): () => void {
    const subscription = { workload, listener, last: this.configFor(workload) };
    this.#subscriptions.add(subscription);
    return () => void this.#subscriptions.delete(subscription);
  }

  meshServiceAt(address: string, port: number): ServiceKey | undefined {
    return this.compiler.catalog().meshServiceAt(address, port);
  }

  /** Something that views are made from has changed. */
  changed(): void {
    this.queued++;
    this.#timer ??= setTimeout(() => this.#announce(), Math.max(BATCH_MS, this.#restUntil - performance.now()));
  }

  close(): void {
    this.compiler.close();
    clearTimeout(this.#timer);
  }

  #announce(): void {
    const changes = this.queued;
    this.queued = 0;
    this.#timer = undefined;
    this.#restUntil = performance.now() + Math.min(MAX_REST_MS, this.#subscriptions.size * REST_MS_PER_PROXY);
    for (const subscription of this.#subscriptions) {
      try {
        const config = this.configFor(subscription.workload);
        if (config === subscription.last) continue;
        subscription.last = config;
        subscription.listener();
      } catch (error) {
        const { namespace, pod } = subscription.workload;
        this.#options.log.error(`the configuration of ${namespace}/${pod} was not updated: ${messageOf(error)}`);
      }
    }
    this.#options.onBatch?.(changes);
  }
}
