// All that the controller knows of where resources live: the Kubernetes API, or a folder.

import type { Kind, ManifestOf, Resource, ResourceOf } from "../../shared/api/kind.ts";
import { SOURCE_FILE_ANNOTATION } from "../../shared/api/labels.ts";
import {
  DEFAULT_MESH_SETTINGS,
  MESH_CONFIG_NAME,
  MeshConfig,
  type MeshSettings,
} from "../../shared/api/mesh-config.ts";
import type { MeshWorkload } from "./workloads.ts";

/** One of `before` and `after` is absent when a resource is created or deleted. */
export interface Change<T extends Resource = Resource> {
  kind: Kind<T>;
  namespace: string;
  name: string;
  before?: T;
  after?: T;
}

/** Reads from the cache. A resource keeps its object identity until it changes, and is always valid. */
export interface StoreReader {
  readonly controlPlaneNamespace: string;
  /** `namespace` is empty for a Namespace. In a cluster, only the control plane's Secrets and ConfigMaps are cached. */
  get<T extends Resource>(kind: Kind<T>, namespace: string, name: string): T | undefined;
  /** In no promised order, and from every namespace, in the mesh or not, unless one is given. */
  list<T extends Resource>(kind: Kind<T>, namespace?: string): readonly T[];
  /** Calls back after the cache has changed, but not for what is already in it. Returns the way to stop. */
  subscribe<T extends Resource>(kind: Kind<T>, listener: (change: Change<T>) => void): () => void;
  /** Whether the namespace is in the mesh. The answer changes only with a Namespace. */
  monitors(namespace: string): boolean;
}

/** A JSON merge patch (RFC 7386): maps are merged, lists are replaced, and null removes a field. */
export type MergePatch = { [field: string]: unknown };

export interface ResourceEvent {
  type: "Normal" | "Warning";
  /** One word in UpperCamelCase. */
  reason: string;
  message: string;
}

/**
 * A store is handed over with its cache full. Its reads and writes by promise also work for kinds that are not in
 * the registry, and a write to a cached kind is in the cache by the time that its promise resolves.
 */
export interface Store extends StoreReader {
  /** Reads past the cache. Rejects when the resource exists but is not valid. */
  fetch<T extends Resource>(kind: Kind<T>, namespace: string, name: string): Promise<T | undefined>;
  /** Of several callers at once exactly one creates it, and all get that one's resource. */
  createIfAbsent<K extends Kind>(
    kind: K,
    manifest: ManifestOf<K>,
  ): Promise<{ resource: ResourceOf<K>; created: boolean }>;
  /**
   * Applies the patch that `change` makes from the current resource, and calls it again if someone else wrote in
   * between. No patch means no write. Resolves to undefined when the resource does not exist.
   */
  update<T extends Resource>(
    kind: Kind<T>,
    namespace: string,
    name: string,
    change: (current: T) => MergePatch | undefined,
  ): Promise<T | undefined>;
  /** As `update`, but replaces the whole status. See `withConditions` and `reportStatus`. */
  updateStatus<T extends Resource & { status?: unknown }>(
    kind: Kind<T>,
    namespace: string,
    name: string,
    change: (current: T) => T["status"] | undefined,
  ): Promise<T | undefined>;
  /** Resolves to false when it was already gone. */
  delete(kind: Kind, namespace: string, name: string): Promise<boolean>;
  /** Best effort: it never throws and nobody waits for it. */
  recordEvent(resource: Resource, event: ResourceEvent): void;

  /** Only the leader writes statuses and drives rotation. */
  isLeader(): boolean;
  onLeadership(listener: (isLeader: boolean) => void): () => void;

  /** The workload that a sidecar's token proves. Rejects with `TokenRefused`, or another error when it cannot tell. */
  authenticate(token: string): Promise<MeshWorkload>;
  close(): Promise<void>;
}

/** The message says why, and never holds the token. */
export class TokenRefused extends Error {
  override readonly name = "TokenRefused";
}

/** The manifest that a resource was read from, on a local mesh. Such a resource cannot be updated or deleted. */
export function sourceFile(resource: Resource): string | undefined {
  return resource.metadata.annotations[SOURCE_FILE_ANNOTATION];
}

/** The MeshConfig in force. */
export function meshSettings(store: StoreReader): MeshSettings {
  return store.get(MeshConfig, store.controlPlaneNamespace, MESH_CONFIG_NAME)?.spec ?? DEFAULT_MESH_SETTINGS;
}
