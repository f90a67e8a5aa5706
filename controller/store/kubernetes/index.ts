// The store on the Kubernetes API.
import { setTimeout as sleep } from "node:timers/promises";
import { ConfigMap, Namespace, Secret } from "../../../shared/api/core.ts";
import type { Kind, ManifestOf, Resource, ResourceOf } from "../../../shared/api/kind.ts";
import { CLUSTER_KINDS } from "../../../shared/api/kinds.ts";
import { MONITORED_BY_LABEL } from "../../../shared/api/labels.ts";
import { MESH_CONFIG_NAME, MeshConfig } from "../../../shared/api/mesh-config.ts";
import { type Logger, messageOf } from "../../../shared/log.ts";
import { ResourceCache } from "../cache.ts";
import type { Change, MergePatch, ResourceEvent, Store } from "../store.ts";
import type { MeshWorkload } from "../workloads.ts";
import { ApiError, type ApiObject, type CallOptions, hasStatus, type KubernetesApi, pathOf } from "./api.ts";
import { createEventRecorder, type EventRecorder } from "./events.ts";
import { Election } from "./lease.ts";
import { authenticate } from "./tokens.ts";
import { readObject, Watch, type WatchOptions, type WatchTiming } from "./watch.ts";

export interface KubernetesStoreOptions {
  api: KubernetesApi;
  controlPlaneNamespace: string;
  meshName: string;
  log: Logger;
  /** This replica's name. A store without one, such as the CLI's, never leads. */
  replica?: string;
  timing?: Partial<WatchTiming>;
}

const MAX_CONFLICTS = 20;
const DELETION_WAIT_MS = 2000;

/** Issuers' Secrets are few, and one that changed unseen would go on signing. */
const SECRET_RELIST_MS = 60_000;
const OTHERS_SECRETS = ["helm.sh/release.v1", "kubernetes.io/service-account-token", "kubernetes.io/dockerconfigjson"];

export async function openKubernetesStore(options: KubernetesStoreOptions): Promise<KubernetesStore> {
  const store = new KubernetesStore(options);
  try {
    await store.start();
    return store;
  } catch (error) {
    await store.close();
    throw error;
  }
}

export class KubernetesStore implements Store {
  readonly controlPlaneNamespace: string;
  readonly #api: KubernetesApi;
  readonly #meshName: string;
  readonly #cache: ResourceCache;
  readonly #watches = new Map<Kind, Watch>();
  readonly #election: Election | undefined;
  readonly #record: EventRecorder;

  constructor({ api, controlPlaneNamespace, meshName, log, replica, timing }: KubernetesStoreOptions) {
    this.controlPlaneNamespace = controlPlaneNamespace;
    this.#api = api;
    this.#meshName = meshName;
    this.#cache = new ResourceCache((error) => log.error("a listener failed", { error: messageOf(error) }));
    this.#election = replica ? new Election(api, controlPlaneNamespace, replica, log) : undefined;
    this.#record = createEventRecorder(api, replica ?? "cli", log);
    // The defaults admit everyone, so they must not take over. This listener is the first, and no other sees the gap.
    this.#cache.subscribe(MeshConfig, ({ namespace, name, before, after }) => {
      if (after || !before || namespace !== controlPlaneNamespace || name !== MESH_CONFIG_NAME) return;
      log.warn("the MeshConfig has gone; its last settings stay in force until there is a new one");
      this.#cache.put(MeshConfig, before);
    });
    for (const kind of CLUSTER_KINDS) {
      const options: WatchOptions = { api, cache: this.#cache, kind, log, timing };
      options.onInvalid = ({ metadata }, message) => {
        if (!this.isLeader() || !kind.crd) return;
        this.#record(
          { apiVersion: kind.apiVersion, kind: kind.kind, metadata },
          { type: "Warning", reason: "Invalid", message },
        );
      };
      if (kind === Secret || kind === ConfigMap) options.namespace = controlPlaneNamespace;
      if (kind === Secret) {
        options.fieldSelector = OTHERS_SECRETS.map((type) => `type!=${type}`).join(",");
        options.timing = { relistMs: SECRET_RELIST_MS, ...timing };
      }
      this.#watches.set(kind, new Watch(options));
    }
  }

  async start(): Promise<void> {
    const starting = [...this.#watches].map(([kind, watch]) =>
      watch.start().catch((error) => {
        const hint = hasStatus(error, 404) ? "; its CRD is missing: install or upgrade the chart" : "";
        throw new Error(`cannot list ${kind.plural}: ${messageOf(error)}${hint}`);
      }),
    );
    await Promise.all(starting);
    await this.#election?.start();
  }

  get<T extends Resource>(kind: Kind<T>, namespace: string, name: string): T | undefined {
    return this.#cache.get(kind, namespace, name);
  }

  list<T extends Resource>(kind: Kind<T>, namespace?: string): readonly T[] {
    return this.#cache.list(kind, namespace);
  }

  subscribe<T extends Resource>(kind: Kind<T>, listener: (change: Change<T>) => void): () => void {
    return this.#cache.subscribe(kind, listener);
  }

  monitors(namespace: string): boolean {
    return this.get(Namespace, "", namespace)?.metadata.labels[MONITORED_BY_LABEL] === this.#meshName;
  }

  async fetch<T extends Resource>(kind: Kind<T>, namespace: string, name: string): Promise<T | undefined> {
    // A cluster has no Workloads, and would answer the question with 403 rather than 404.
    if (!this.#watches.has(kind)) return undefined;
    try {
      return await this.#call(kind, "GET", pathOf(kind, namespace, name));
    } catch (error) {
      if (hasStatus(error, 404)) return undefined;
      throw error;
    }
  }

  async createIfAbsent<K extends Kind>(
    kind: K,
    manifest: ManifestOf<K>,
  ): Promise<{ resource: ResourceOf<K>; created: boolean }> {
    const { namespace = "", name } = manifest.metadata;
    const body = { ...manifest, apiVersion: kind.apiVersion, kind: kind.kind };
    // Reading first spares an existing resource the webhook, which may refuse a second one like it.
    return retryConflicts(async () => {
      const existing = await this.fetch(kind, namespace, name);
      const resource = existing ?? (await this.#call(kind, "POST", pathOf(kind, namespace), { body }));
      return { resource: resource as ResourceOf<K>, created: !existing };
    });
  }

  update<T extends Resource>(
    kind: Kind<T>,
    namespace: string,
    name: string,
    change: (current: T) => MergePatch | undefined,
  ): Promise<T | undefined> {
    return this.#modify(kind, namespace, name, "", (current) => {
      const patch = change(current);
      const { resourceVersion } = current.metadata;
      return patch && { body: { ...patch, metadata: { ...(patch.metadata as object), resourceVersion } } };
    });
  }

  updateStatus<T extends Resource & { status?: unknown }>(
    kind: Kind<T>,
    namespace: string,
    name: string,
    change: (current: T) => T["status"] | undefined,
  ): Promise<T | undefined> {
    return this.#modify(kind, namespace, name, "/status", (current) => {
      const status = change(current);
      if (status === undefined) return undefined;
      const body = [
        { op: "replace", path: "/metadata/resourceVersion", value: current.metadata.resourceVersion },
        { op: "add", path: "/status", value: status },
      ];
      return { body, contentType: "application/json-patch+json" };
    });
  }

  async delete(kind: Kind, namespace: string, name: string): Promise<boolean> {
    const uid = this.get(kind, namespace, name)?.metadata.uid;
    try {
      await this.#api.call("DELETE", pathOf(kind, namespace, name));
    } catch (error) {
      if (hasStatus(error, 404)) return false;
      throw error;
    }
    // The watch should bring the news, or an older event still on its way would put the resource back.
    const cached = () => uid !== undefined && this.get(kind, namespace, name)?.metadata.uid === uid;
    for (let waited = 0; cached() && waited < DELETION_WAIT_MS; waited += 20) await sleep(20);
    if (cached()) this.#cache.remove(kind, namespace, name);
    return true;
  }

  recordEvent(resource: Resource, event: ResourceEvent): void {
    this.#record(resource, event);
  }

  isLeader(): boolean {
    return this.#election?.isLeader() ?? false;
  }

  onLeadership(listener: (isLeader: boolean) => void): () => void {
    return this.#election?.onChange(listener) ?? (() => {});
  }

  authenticate(token: string): Promise<MeshWorkload> {
    return authenticate(this.#api, this, token);
  }

  /** Hands the lead to another replica, while this one goes on serving. */
  async resign(): Promise<void> {
    await this.#election?.resign();
  }

  async close(): Promise<void> {
    for (const watch of this.#watches.values()) watch.close();
    await this.resign();
  }

  #modify<T extends Resource>(
    kind: Kind<T>,
    namespace: string,
    name: string,
    subresource: string,
    makePatch: (current: T) => CallOptions | undefined,
  ): Promise<T | undefined> {
    return retryConflicts(async () => {
      const current = await this.fetch(kind, namespace, name);
      const patch = current && makePatch(current);
      if (!patch) return current;
      try {
        return await this.#call(kind, "PATCH", pathOf(kind, namespace, name) + subresource, patch);
      } catch (error) {
        if (hasStatus(error, 404)) return undefined;
        throw error;
      }
    });
  }

  async #call<T extends Resource>(kind: Kind<T>, method: string, path: string, options?: CallOptions): Promise<T> {
    const object = await this.#api.call<ApiObject>(method, path, options).catch((error) => {
      if (!hasStatus(error, 403) || (kind as Kind) !== Secret || !this.#election) throw error;
      throw new ApiError(403, `${messageOf(error)}; list this Secret in the chart's osm.extraSecrets`);
    });
    const resource = readObject(kind, object);
    if (typeof resource === "string") throw new Error(`${kind.kind} ${object.metadata.name} is not valid: ${resource}`);
    this.#watches.get(kind)?.observe(resource);
    return resource;
  }
}

async function retryConflicts<T>(attempt: () => Promise<T>): Promise<T> {
  for (let conflicts = 1; ; conflicts++) {
    try {
      return await attempt();
    } catch (error) {
      if (!hasStatus(error, 409) || conflicts >= MAX_CONFLICTS) throw error;
      await sleep(Math.random() * 25 * conflicts);
    }
  }
}
