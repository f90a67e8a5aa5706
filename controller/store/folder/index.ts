// The store of a local mesh: the user's manifests, laid over what the mesh keeps in its state directory.
import { createHash, randomBytes, randomUUID } from "node:crypto";
import { statSync } from "node:fs";
import { resolve } from "node:path";
import { isDeepStrictEqual } from "node:util";
import { type Kind, keyOf, type ManifestOf, type Resource, type ResourceOf } from "../../../shared/api/kind.ts";
import { findKind, LOCAL_KINDS } from "../../../shared/api/kinds.ts";
import { describeProblem, validate } from "../../../shared/api/validate.ts";
import { type Logger, messageOf } from "../../../shared/log.ts";
import { ResourceCache } from "../cache.ts";
import { type Change, type MergePatch, type ResourceEvent, type Store, sourceFile, TokenRefused } from "../store.ts";
import { findWorkload, type MeshWorkload } from "../workloads.ts";
import { History } from "./history.ts";
import { identityOf, ManifestFolder } from "./manifest-folder.ts";
import { applyMergePatch } from "./merge-patch.ts";
import { readRunFile, stateDirectoryOf } from "./run-file.ts";
import { StateDamaged, StateDirectory } from "./state-directory.ts";

/** A change is taken at the second look. Polling sees through symbolic links and network mounts, as watches do not. */
const LOOK_INTERVAL_MS = 150;

export interface FolderStoreOptions {
  dir: string;
  /** `<dir>/.postern` by default. */
  state?: string;
  log: Logger;
  /** For the one process that runs the mesh: it leads, and will not start on a broken manifest. */
  run?: boolean;
}

interface StoredStatus {
  uid: string;
  status: unknown;
}

export async function openFolderStore(options: FolderStoreOptions): Promise<FolderStore> {
  if (!statSync(options.dir, { throwIfNoEntry: false })?.isDirectory()) {
    throw new Error(`${options.dir} is not a folder; give the folder that holds the manifests`);
  }
  const state = new StateDirectory(stateDirectoryOf(options));
  if (resolve(state.path) === resolve(options.dir))
    throw new Error("the state directory cannot be the manifests' own folder");
  const release = options.run ? await state.claim() : undefined;
  if (options.run && !release) {
    const pid = readRunFile(state.path)?.pid;
    throw new Error(
      `a mesh is already running from ${state.path}${pid ? ` as process ${pid}` : ""}; stop it, or give another --state`,
    );
  }
  try {
    return new FolderStore(options, state, release);
  } catch (error) {
    release?.();
    throw error;
  }
}

export class FolderStore implements Store {
  readonly controlPlaneNamespace = "osm-system";
  readonly #log: Logger;
  readonly #state: StateDirectory;
  readonly #folder: ManifestFolder;
  readonly #history: History;
  readonly #cache: ResourceCache;
  readonly #timer: NodeJS.Timeout;
  #release: (() => void) | undefined;
  /** From the folder, by `identityOf`. */
  #declared = new Map<string, Resource>();
  /** From the state directory, by file. */
  readonly #stored = new Map<string, { kind: Kind; resource: Resource }>();
  readonly #statuses = new Map<string, StoredStatus>();
  /** By workload key. */
  readonly #tokens = new Map<string, { uid: string; digest: string }>();
  #lastFailure = "";

  constructor({ dir, log }: FolderStoreOptions, state: StateDirectory, release: (() => void) | undefined) {
    this.#log = log;
    this.#state = state;
    this.#release = release;
    this.#cache = new ResourceCache((error) => log.error(`a change was not handled: ${messageOf(error)}`));
    this.#folder = new ManifestFolder({
      dir,
      state: state.path,
      controlPlaneNamespace: this.controlPlaneNamespace,
      log,
    });
    this.#history = new History(state);

    this.#folder.refresh({ settle: false });
    // With no last good state to keep, a mesh would run without whatever the broken file forbids.
    if (release && this.errors.length > 0) throw new Error(`the manifests have errors:\n${this.errors.join("\n")}`);
    this.#history.load();
    this.#followState((damage) => {
      throw damage;
    });
    this.#publish();
    this.#timer = setInterval(() => this.#look(), LOOK_INTERVAL_MS);
  }

  get statePath(): string {
    return this.#state.path;
  }

  /** What is wrong with the manifests now, each as `file:line: message`. */
  get errors(): readonly string[] {
    return this.#folder.errors;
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

  monitors(): boolean {
    return true;
  }

  async fetch<T extends Resource>(kind: Kind<T>, namespace: string, name: string): Promise<T | undefined> {
    return this.#reread(kind, namespace, name);
  }

  createIfAbsent<K extends Kind>(
    kind: K,
    manifest: ManifestOf<K>,
  ): Promise<{ resource: ResourceOf<K>; created: boolean }> {
    const { namespace = "", name } = manifest.metadata;
    return this.#state.exclusively(async () => {
      const existing = this.#reread(kind, namespace, name);
      if (existing) return { resource: existing as ResourceOf<K>, created: false };
      const made = {
        uid: randomUUID(),
        creationTimestamp: new Date().toISOString(),
        generation: 1,
        resourceVersion: "1",
      };
      const whole = {
        apiVersion: kind.apiVersion,
        kind: kind.kind,
        ...manifest,
        metadata: { ...manifest.metadata, ...made },
      };
      this.#accept(kind, whole);
      await this.#state.write(this.#state.fileFor("resources", kind.kind, namespace, name), whole);
      return { resource: this.#reread(kind, namespace, name) as ResourceOf<K>, created: true };
    });
  }

  update<T extends Resource>(
    kind: Kind<T>,
    namespace: string,
    name: string,
    change: (current: T) => MergePatch | undefined,
  ): Promise<T | undefined> {
    return this.#state.exclusively(async () => {
      const current = this.#reread(kind, namespace, name);
      const patch = current && change(current);
      if (!current || !patch) return current;
      refuseIfDeclared(current);
      const file = this.#state.fileFor("resources", kind.kind, namespace, name);
      const before = this.#state.read<Resource & { spec?: unknown }>(file);
      const patched = applyMergePatch(before, patch) as Resource & { spec?: unknown };
      const { uid, generation = 1, resourceVersion } = current.metadata;
      const metadata = {
        ...patched.metadata,
        ...{ namespace, name, uid },
        generation: generation + Number(!isDeepStrictEqual(before?.spec, patched.spec)),
        resourceVersion: String(Number(resourceVersion) + 1),
      };
      this.#accept(kind, { ...patched, metadata });
      await this.#state.write(file, { ...patched, metadata });
      return this.#reread(kind, namespace, name);
    });
  }

  updateStatus<T extends Resource & { status?: unknown }>(
    kind: Kind<T>,
    namespace: string,
    name: string,
    change: (current: T) => T["status"] | undefined,
  ): Promise<T | undefined> {
    return this.#state.exclusively(async () => {
      const current = this.#reread(kind, namespace, name);
      const status = current && change(current);
      if (!current || status === undefined) return current;
      await this.#state.write(this.#state.fileFor("status", kind.kind, namespace, name), {
        uid: current.metadata.uid,
        status,
      });
      return this.#reread(kind, namespace, name);
    });
  }

  delete(kind: Kind, namespace: string, name: string): Promise<boolean> {
    return this.#state.exclusively(async () => {
      const current = this.#reread(kind, namespace, name);
      if (!current) return false;
      refuseIfDeclared(current);
      await this.#state.write(this.#state.fileFor("resources", kind.kind, namespace, name), undefined);
      await this.#state.write(this.#state.fileFor("status", kind.kind, namespace, name), undefined);
      this.#reread(kind, namespace, name);
      return true;
    });
  }

  recordEvent(resource: Resource, { type, reason, message }: ResourceEvent): void {
    const text = `${resource.kind} ${keyOf(resource)}: ${message}`;
    this.#log[type === "Warning" ? "warn" : "info"](text, { reason, file: sourceFile(resource) });
  }

  isLeader(): boolean {
    return this.#release !== undefined;
  }

  onLeadership(): () => void {
    return () => {};
  }

  /** A new token for the workload's sidecar, in place of its last. It lasts as long as this process and the Workload. */
  issueToken({ key, uid }: MeshWorkload): string {
    const token = `${key}/${randomBytes(32).toString("base64url")}`;
    this.#tokens.set(key, { uid, digest: digestOf(token) });
    return token;
  }

  async authenticate(token: string): Promise<MeshWorkload> {
    const [namespace = "", name = ""] = token.split("/", 2);
    const issued = this.#tokens.get(`${namespace}/${name}`);
    if (issued?.digest !== digestOf(token.trim()))
      throw new TokenRefused("the token was not issued by this run of the mesh");
    const workload = findWorkload(this, namespace, name);
    if (workload?.uid !== issued.uid) throw new TokenRefused(`the token's Workload, ${namespace}/${name}, is gone`);
    return workload;
  }

  async close(): Promise<void> {
    clearInterval(this.#timer);
    await this.#state.idle();
    this.#release?.();
    this.#release = undefined;
  }

  #look(): void {
    try {
      const known = new Set(this.errors);
      const edited = this.#folder.refresh({ settle: true });
      const written = this.#followState((damage) => this.#log.error(messageOf(damage)));
      if (edited || written) this.#publish();
      for (const error of this.errors) {
        if (!known.has(error)) this.#log.error(error, { note: "the last good state stays in force" });
      }
      if (known.size > 0 && this.errors.length === 0) this.#log.info("the manifests are valid again");
      this.#lastFailure = "";
    } catch (error) {
      if (messageOf(error) !== this.#lastFailure) this.#log.error(`cannot follow the manifests: ${messageOf(error)}`);
      this.#lastFailure = messageOf(error);
    }
  }

  /** Takes in what other processes wrote. A damaged file keeps its last good content. */
  #followState(onDamage: (error: unknown) => void): boolean {
    let changed = false;
    for (const shelf of ["resources", "status"] as const) {
      for (const file of this.#state.changedFiles(shelf)) {
        try {
          if (shelf === "resources") changed = this.#loadResource(file) || changed;
          else if (file !== this.#history.file) changed = this.#loadStatus(file) || changed;
          else if (!this.isLeader()) {
            this.#history.load();
            changed = true;
          }
        } catch (error) {
          onDamage(error);
        }
      }
    }
    return changed;
  }

  /** Returns whether it differs from what was known. */
  #loadResource(file: string, expected?: Kind): boolean {
    const value = this.#state.read<Partial<Resource>>(file);
    if (!value) return this.#stored.delete(file);
    if (!value.apiVersion || !value.kind) throw new StateDamaged(file, "it names no kind");
    const kind = expected ?? findKind(value.apiVersion, value.kind, LOCAL_KINDS);
    if (!kind) return false;
    const result = validate(kind, value, { stored: true });
    if (!result.ok) throw new StateDamaged(file, describeProblem(result.errors[0]!));
    if (isDeepStrictEqual(this.#stored.get(file)?.resource, result.resource)) return false;
    this.#stored.set(file, { kind, resource: result.resource });
    return true;
  }

  #loadStatus(file: string): boolean {
    const stored = this.#state.read<StoredStatus>(file);
    if (!stored) return this.#statuses.delete(file);
    if (isDeepStrictEqual(this.#statuses.get(file), stored)) return false;
    this.#statuses.set(file, stored);
    return true;
  }

  #publish(): void {
    const before = this.#declared;
    this.#declared = this.#history.stamp(this.#folder.manifests.values());
    const contents = new Map(LOCAL_KINDS.map((kind) => [kind, [] as Resource[]]));
    for (const stored of this.#stored.values()) {
      if (!this.#declared.has(identityOf(stored)))
        contents.get(stored.kind)?.push(this.#withStatus(stored.kind, stored.resource));
    }
    for (const [identity, { kind }] of this.#folder.manifests) {
      contents.get(kind)?.push(this.#withStatus(kind, this.#declared.get(identity)!));
    }
    if (this.isLeader()) {
      const removed = [...before].flatMap(([identity, resource]) => (this.#declared.has(identity) ? [] : [resource]));
      Promise.all([this.#history.save(), ...removed.map((resource) => this.#dropStatus(resource))]).catch((error) =>
        this.#log.error(`cannot write to the state directory: ${messageOf(error)}`),
      );
    }
    this.#cache.replace(contents);
  }

  async #dropStatus({ kind, metadata: { namespace, name, uid } }: Resource): Promise<void> {
    const file = this.#state.fileFor("status", kind, namespace, name);
    if (this.#statuses.get(file)?.uid !== uid) return;
    this.#statuses.delete(file);
    await this.#state.exclusively(() => this.#state.write(file, undefined));
  }

  /** One resource as it is on disk now. The cache is brought up to date with it. */
  #reread<T extends Resource>(kind: Kind<T>, namespace: string, name: string): T | undefined {
    const file = this.#state.fileFor("resources", kind.kind, namespace, name);
    const declared = this.#declared.get(`${kind.kind} ${namespace ? `${namespace}/` : ""}${name}`);
    if (!declared) this.#loadResource(file, kind);
    if (kind.crd?.status) this.#loadStatus(this.#state.fileFor("status", kind.kind, namespace, name));
    const found = declared ?? this.#stored.get(file)?.resource;
    const resource = found && (this.#withStatus(kind, found) as T);
    if (!LOCAL_KINDS.includes(kind)) return resource;
    if (resource) this.#cache.put(kind, resource);
    else this.#cache.remove(kind, namespace, name);
    return this.#cache.get(kind, namespace, name);
  }

  #withStatus(kind: Kind, resource: Resource): Resource {
    if (!kind.crd?.status) return resource;
    const { namespace, name, uid } = resource.metadata;
    const stored = this.#statuses.get(this.#state.fileFor("status", kind.kind, namespace, name));
    const status = stored?.uid === uid ? kind.crd.status.safeParse(stored.status).data : undefined;
    return status ? ({ ...resource, status } as Resource) : resource;
  }

  #accept(kind: Kind, manifest: object): void {
    const result = validate(kind, manifest);
    if (!result.ok) throw new Error(`the ${kind.kind} is not valid: ${result.errors.map(describeProblem).join("; ")}`);
  }
}

function refuseIfDeclared(resource: Resource): void {
  const file = sourceFile(resource);
  if (file) throw new Error(`${resource.kind} ${keyOf(resource)} comes from ${file}; change it there`);
}

function digestOf(token: string): string {
  return createHash("sha256").update(token).digest("hex");
}
