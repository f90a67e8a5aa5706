// Keeps a cache equal to one collection of the API server: list, watch, and list again whenever in doubt.
import { setTimeout as sleep } from "node:timers/promises";
import type { Kind, Resource } from "../../../shared/api/kind.ts";
import { describeProblem, validate } from "../../../shared/api/validate.ts";
import { type Logger, messageOf } from "../../../shared/log.ts";
import type { ResourceCache } from "../cache.ts";
import { ApiError, type ApiObject, hasStatus, type KubernetesApi, pathOf } from "./api.ts";

export interface WatchTiming {
  /** The server is asked to end each watch after this long. One that outlives it by `graceMs` has gone silent. */
  watchSeconds: number;
  graceMs: number;
  /** How long a lost event can go unnoticed. */
  relistMs: number;
  minBackoffMs: number;
  maxBackoffMs: number;
}

const WATCH_TIMING: WatchTiming = {
  watchSeconds: 30,
  graceMs: 10_000,
  relistMs: 600_000,
  minBackoffMs: 250,
  maxBackoffMs: 15_000,
};

const PAGE_SIZE = 500;

export interface WatchOptions {
  api: KubernetesApi;
  cache: ResourceCache;
  kind: Kind;
  namespace?: string;
  fieldSelector?: string;
  log: Logger;
  timing?: Partial<WatchTiming>;
  onInvalid?(object: ApiObject, problems: string): void;
}

interface WatchEvent {
  type: "ADDED" | "MODIFIED" | "DELETED" | "BOOKMARK" | "ERROR";
  object: ApiObject & { code?: number; message?: string };
}

interface Page {
  metadata: { resourceVersion: string; continue?: string };
  items: ApiObject[];
}

/** The resource, or the problems that keep it from being one. */
export function readObject<T extends Resource>(kind: Kind<T>, object: ApiObject): T | string {
  const result = validate(kind, { ...object, apiVersion: kind.apiVersion, kind: kind.kind }, { stored: true });
  return result.ok ? result.resource : result.errors.map(describeProblem).join("; ");
}

function isLater(version: string | undefined, than: string | undefined): boolean {
  return /^\d+$/.test(`${version}${than}`) && BigInt(version!) > BigInt(than!);
}

function keyOf({ metadata }: ApiObject): string {
  return `${metadata.namespace ?? ""}/${metadata.name}`;
}

export class Watch {
  readonly #options: WatchOptions;
  readonly #timing: WatchTiming;
  readonly #stop = new AbortController();
  /** Resources cached from a direct answer, which the watch has not reached yet. Older news of them is ignored. */
  readonly #ahead = new Map<string, Resource>();
  #version = "0";
  #relistAt = 0;

  constructor(options: WatchOptions) {
    this.#options = options;
    this.#timing = { ...WATCH_TIMING, ...options.timing };
  }

  /** Resolves once the cache is full, and rejects if the first list fails. From then on, failures are retried. */
  async start(): Promise<void> {
    await this.#list();
    void this.#follow();
  }

  close(): void {
    this.#stop.abort();
  }

  /** Caches what a read or a write returned, unless the cache knows something newer. */
  observe(resource: Resource): void {
    const { kind, cache, namespace } = this.#options;
    const known = this.#ahead.get(keyOf(resource))?.metadata.resourceVersion ?? this.#version;
    if (namespace !== undefined && namespace !== resource.metadata.namespace) return;
    if (!isLater(resource.metadata.resourceVersion, known)) return;
    this.#ahead.set(keyOf(resource), resource);
    cache.put(kind, resource);
  }

  async #follow(): Promise<void> {
    const { kind, log } = this.#options;
    const { signal } = this.#stop;
    let failures = 0;
    while (!signal.aborted) {
      try {
        if (performance.now() >= this.#relistAt) await this.#list();
        await this.#watch();
        failures = 0;
      } catch (error) {
        if (signal.aborted) return;
        this.#relistAt = 0;
        const backoffMs = Math.min(this.#timing.minBackoffMs * 2 ** failures++, this.#timing.maxBackoffMs);
        const level = hasStatus(error, 410) ? "debug" : "warn";
        log[level]("watch failed; listing again", { kind: kind.kind, error: messageOf(error), backoffMs });
        await sleep(backoffMs * (0.75 + Math.random() / 2), undefined, { signal }).catch(() => {});
      }
    }
  }

  #path(query: Record<string, string>): string {
    const { kind, namespace, fieldSelector } = this.#options;
    return `${pathOf(kind, namespace)}?${new URLSearchParams({ ...query, ...(fieldSelector && { fieldSelector }) })}`;
  }

  async #list(): Promise<void> {
    const { api, cache, kind } = this.#options;
    const resources = new Map<string, Resource>();
    const aheadBefore = new Set(this.#ahead.values());
    let page: Page | undefined;
    do {
      const path = this.#path({ limit: String(PAGE_SIZE), continue: page?.metadata.continue ?? "" });
      page = await api.call<Page>("GET", path, { signal: this.#stop.signal });
      for (const object of page.items) {
        const resource = this.#read(object);
        if (resource) resources.set(keyOf(resource), resource);
      }
    } while (page.metadata.continue);

    this.#version = page.metadata.resourceVersion;
    for (const [key, resource] of this.#ahead) {
      // Only what was seen during the list can be newer than it, even if versions went back with a restored backup.
      const newer = !aheadBefore.has(resource) && isLater(resource.metadata.resourceVersion, this.#version);
      if (newer) resources.set(key, resource);
      else this.#ahead.delete(key);
    }
    cache.replace([[kind, [...resources.values()]]]);
    this.#relistAt = performance.now() + this.#timing.relistMs;
  }

  /** Resolves when the server ends the watch as agreed. */
  async #watch(): Promise<void> {
    const { watchSeconds, graceMs } = this.#timing;
    const started = performance.now();
    const silence = new AbortController();
    const timer = setTimeout(() => silence.abort(new Error("the watch went silent")), watchSeconds * 1000 + graceMs);
    const path = this.#path({
      watch: "true",
      allowWatchBookmarks: "true",
      resourceVersion: this.#version,
      timeoutSeconds: String(watchSeconds),
    });
    try {
      const response = await this.#options.api.open("GET", path, {
        signal: AbortSignal.any([silence.signal, this.#stop.signal]),
      });
      let rest = "";
      for await (const chunk of response.setEncoding("utf8")) {
        const lines = (rest + chunk).split("\n");
        rest = lines.pop()!;
        for (const line of lines) if (line) this.#apply(parseEvent(line));
      }
    } catch (error) {
      throw silence.signal.reason ?? error;
    } finally {
      clearTimeout(timer);
    }
    if (performance.now() - started < watchSeconds * 500) throw new Error("the server ended the watch early");
  }

  #apply({ type, object }: WatchEvent): void {
    const { cache, kind } = this.#options;
    if (type === "ERROR") throw new ApiError(object.code ?? 500, object.message ?? "the watch failed");
    this.#version = object.metadata.resourceVersion ?? this.#version;
    if (type === "BOOKMARK") return;
    if (isLater(this.#ahead.get(keyOf(object))?.metadata.resourceVersion, this.#version)) return;
    this.#ahead.delete(keyOf(object));
    const resource = type === "DELETED" ? undefined : this.#read(object);
    if (resource) cache.put(kind, resource);
    else cache.remove(kind, object.metadata.namespace ?? "", object.metadata.name);
  }

  /** An object that has become invalid stays as it last was. */
  #read(object: ApiObject): Resource | undefined {
    const { cache, kind, log, onInvalid } = this.#options;
    const resource = readObject(kind, object);
    if (typeof resource !== "string") return resource;
    log.warn("ignoring an invalid resource", { kind: kind.kind, resource: keyOf(object), problems: resource });
    onInvalid?.(object, resource);
    const last = cache.get(kind, object.metadata.namespace ?? "", object.metadata.name);
    return last?.metadata.uid === object.metadata.uid ? last : undefined;
  }
}

/** JSON.parse quotes its input when it fails, and the input may be a Secret. */
function parseEvent(line: string): WatchEvent {
  try {
    return JSON.parse(line);
  } catch {
    throw new Error("the watch sent a line that is not JSON");
  }
}
