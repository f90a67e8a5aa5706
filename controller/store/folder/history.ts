// What an API server would add to a manifest: a UID, a creation time and a generation.
import { createHash } from "node:crypto";
import { join } from "node:path";
import { isDeepStrictEqual } from "node:util";
import type { Resource } from "../../../shared/api/kind.ts";
import type { Manifest } from "../../../shared/api/manifests.ts";
import { Workload } from "../../../shared/api/workload.ts";
import { identityOf } from "./manifest-folder.ts";
import type { StateDirectory } from "./state-directory.ts";

interface Entry {
  created: string;
  generation: number;
  specHash: string;
}

/** Stored, so that ties between policies fall the same way after a restart, and in every process. */
export class History {
  readonly file: string;
  readonly #state: StateDirectory;
  #entries = new Map<string, Entry>();
  #saved = new Map<string, Entry>();

  constructor(state: StateDirectory) {
    this.#state = state;
    this.file = join(state.path, "status", "history.json");
  }

  load(): void {
    this.#saved = new Map(Object.entries(this.#state.read<Record<string, Entry>>(this.file) ?? {}));
    this.#entries = this.#saved;
  }

  /** Gives these manifests their metadata, and forgets all others. */
  stamp(manifests: Iterable<Manifest>): Map<string, Resource> {
    const now = new Date().toISOString();
    const entries = new Map<string, Entry>();
    const resources = new Map<string, Resource>();
    for (const manifest of manifests) {
      const { kind, resource } = manifest;
      const identity = identityOf(manifest);
      const specHash = sha256(JSON.stringify((resource as { spec?: unknown }).spec ?? null));
      const last = this.#entries.get(identity);
      const generation = (last?.generation ?? 0) + Number(last?.specHash !== specHash);
      const created = last?.created ?? now;
      entries.set(identity, { created, generation, specHash });
      // A pod cannot change its account, so a Workload that does is another one.
      const uid = uuidOf(kind === Workload ? `${identity} ${(resource as Workload).spec.serviceAccount}` : identity);
      const creationTimestamp = resource.metadata.creationTimestamp ?? created;
      const metadata = {
        ...resource.metadata,
        uid,
        generation,
        creationTimestamp,
        resourceVersion: String(generation),
      };
      resources.set(identity, { ...resource, metadata });
    }
    this.#entries = entries;
    return resources;
  }

  async save(): Promise<void> {
    const entries = this.#entries;
    if (isDeepStrictEqual(entries, this.#saved)) return;
    await this.#state.exclusively(() => this.#state.write(this.file, Object.fromEntries(entries)));
    this.#saved = entries;
  }
}

function sha256(text: string): string {
  return createHash("sha256").update(text).digest("hex").slice(0, 32);
}

function uuidOf(text: string): string {
  return sha256(text).replace(/^(.{8})(.{4}).(.{3}).(.{3})/, "$1-$2-8$3-8$4-");
}
