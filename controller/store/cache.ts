import { isDeepStrictEqual } from "node:util";
import type { Kind, Resource } from "../../shared/api/kind.ts";
import type { Change } from "./store.ts";

type Listener = (change: Change) => void;

/** The cache behind both stores: `get`, `list` and `subscribe`, and the means to fill it. */
export class ResourceCache {
  readonly #resources = new Map<Kind, Map<string, Map<string, Resource>>>();
  readonly #listeners = new Map<Kind, Set<Listener>>();
  readonly #onListenerError: (error: unknown) => void;

  /** A listener that throws must not keep the change from the others, so its error goes here. */
  constructor(onListenerError: (error: unknown) => void) {
    this.#onListenerError = onListenerError;
  }

  get<T extends Resource>(kind: Kind<T>, namespace: string, name: string): T | undefined {
    return this.#resources.get(kind)?.get(namespace)?.get(name) as T | undefined;
  }

  list<T extends Resource>(kind: Kind<T>, namespace?: string): readonly T[] {
    const namespaces = this.#resources.get(kind);
    if (namespace !== undefined) return [...(namespaces?.get(namespace)?.values() ?? [])] as T[];
    return [...(namespaces?.values() ?? [])].flatMap((names) => [...names.values()]) as T[];
  }

  subscribe<T extends Resource>(kind: Kind<T>, listener: (change: Change<T>) => void): () => void {
    const listeners = this.#listeners.get(kind) ?? new Set();
    this.#listeners.set(kind, listeners.add(listener as Listener));
    return () => void listeners.delete(listener as Listener);
  }

  /** A resource that differs from the cached one in nothing but its resourceVersion is no change. */
  put(kind: Kind, resource: Resource): void {
    this.#announce([this.#write(kind, resource.metadata.namespace, resource.metadata.name, resource)]);
  }

  remove(kind: Kind, namespace: string, name: string): void {
    this.#announce([this.#write(kind, namespace, name, undefined)]);
  }

  /** Makes these the only resources of their kinds. Listeners hear of it once every change is in place. */
  replace(contents: Iterable<readonly [Kind, readonly Resource[]]>): void {
    const changes: (Change | undefined)[] = [];
    for (const [kind, resources] of contents) {
      const kept = new Set(resources.map(({ metadata }) => `${metadata.namespace}/${metadata.name}`));
      for (const { metadata } of this.list(kind)) {
        if (kept.has(`${metadata.namespace}/${metadata.name}`)) continue;
        changes.push(this.#write(kind, metadata.namespace, metadata.name, undefined));
      }
      for (const resource of resources) {
        changes.push(this.#write(kind, resource.metadata.namespace, resource.metadata.name, resource));
      }
    }
    this.#announce(changes);
  }

  #write(kind: Kind, namespace: string, name: string, after: Resource | undefined): Change | undefined {
    const before = this.get(kind, namespace, name);
    if (before === after) return undefined;
    if (before && after && isDeepStrictEqual(unversioned(before), unversioned(after))) {
      before.metadata.resourceVersion = after.metadata.resourceVersion;
      return undefined;
    }
    const namespaces = this.#resources.get(kind) ?? new Map<string, Map<string, Resource>>();
    const names = namespaces.get(namespace) ?? new Map<string, Resource>();
    this.#resources.set(kind, namespaces.set(namespace, names));
    if (after) names.set(name, after);
    else names.delete(name);
    if (names.size === 0) namespaces.delete(namespace);
    return { kind, namespace, name, before, after };
  }

  #announce(changes: (Change | undefined)[]): void {
    for (const change of changes) {
      if (!change) continue;
      for (const listener of [...(this.#listeners.get(change.kind) ?? [])]) {
        try {
          listener(change);
        } catch (error) {
          this.#onListenerError(error);
        }
      }
    }
  }
}

function unversioned(resource: Resource): Resource {
  return { ...resource, metadata: { ...resource.metadata, resourceVersion: undefined } };
}
