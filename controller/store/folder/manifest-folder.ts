// The user's manifests. A file that breaks keeps its last good content, and the other files go on being followed.
import { readFileSync } from "node:fs";
import { keyOf } from "../../../shared/api/kind.ts";
import { LOCAL_KINDS } from "../../../shared/api/kinds.ts";
import { SOURCE_FILE_ANNOTATION } from "../../../shared/api/labels.ts";
import { type Manifest, type ManifestFile, readManifests } from "../../../shared/api/manifests.ts";
import { type Logger, messageOf } from "../../../shared/log.ts";
import { type FileStamp, listFiles } from "./files.ts";

const MANIFEST_NAMES = /^(?!~\$).*\.(ya?ml|json)$/i;
const MAX_FILE_BYTES = 16 * 1024 * 1024;

/** A save begins by emptying the file, so an empty one is believed only after this many looks. */
const LOOKS_AT_EMPTY_FILE = 5;
/** Files saved together are taken together, unless one of them never stops changing. */
const LOOKS_FOR_QUIET = 4;

/** Losing one of these loosens the mesh or changes its roots, and it may be on its way into the file that is broken. */
const KEPT_WHILE_BROKEN = ["MeshConfig", "Namespace", "Secret", "MeshRootCertificate", "Revocation"];

export type FolderManifest = Manifest & { file: string };

interface TrackedFile {
  /** As last seen; undefined once it has gone. */
  seen: FileStamp | undefined;
  /** How many looks in a row it has been the same. */
  looks: number;
  readStamp: string | undefined;
  good: FolderManifest[];
  errors: string[];
}

export function identityOf({ kind, resource }: Pick<Manifest, "kind" | "resource">): string {
  return `${kind.kind} ${keyOf(resource)}`;
}

export class ManifestFolder {
  /** By `identityOf`. */
  manifests = new Map<string, FolderManifest>();
  /** What is wrong now, each as `file:line: message`. */
  errors: string[] = [];
  readonly #files = new Map<string, TrackedFile>();
  readonly #options: { dir: string; state: string; controlPlaneNamespace: string; log: Logger };

  constructor(options: { dir: string; state: string; controlPlaneNamespace: string; log: Logger }) {
    this.#options = options;
  }

  /** Looks at the folder, and reads what has changed and then stayed still. Returns whether it read anything. */
  refresh({ settle }: { settle: boolean }): boolean {
    const present = listFiles(this.#options.dir, MANIFEST_NAMES, this.#options.state);
    for (const path of present.keys()) {
      if (!this.#files.has(path))
        this.#files.set(path, { seen: undefined, looks: 0, readStamp: undefined, good: [], errors: [] });
    }
    for (const [path, file] of this.#files) {
      file.looks = present.get(path)?.stamp === file.seen?.stamp ? file.looks + 1 : 1;
      file.seen = present.get(path);
      if (!file.seen && !file.readStamp) this.#files.delete(path);
    }
    const changed = [...this.#files].filter(([, file]) => file.seen?.stamp !== file.readStamp);
    const still = changed.filter(
      ([, file]) => !settle || file.looks >= (file.seen?.size === 0 ? LOOKS_AT_EMPTY_FILE : 2),
    );
    if (still.length === 0) return false;
    if (still.length < changed.length && still.every(([, file]) => file.looks < LOOKS_FOR_QUIET)) return false;
    for (const [path, file] of still) this.#read(path, file);
    this.#merge();
    return true;
  }

  #read(path: string, file: TrackedFile): void {
    if (!file.seen) {
      this.#files.delete(path);
      return;
    }
    const { manifests, errors, warnings } = this.#parse(path, file.seen.size);
    file.readStamp = file.seen.stamp;
    // What is left of a half-written file may no longer look like a manifest.
    if (manifests.length === 0 && file.good.length > 0) errors.push(...warnings.splice(0));
    file.errors = errors.map(({ line, message }) => `${path}:${line}: ${message}`);
    for (const { line, message } of warnings) this.#options.log.warn(`${path}:${line}: ${message}`);
    if (errors.length > 0) return;
    for (const { resource } of manifests) resource.metadata.annotations[SOURCE_FILE_ANNOTATION] = path;
    file.good = manifests.map((manifest) => ({ ...manifest, file: path }));
  }

  #parse(path: string, size: number): ManifestFile {
    try {
      if (size > MAX_FILE_BYTES)
        throw new Error(`it is larger than ${MAX_FILE_BYTES >> 20} MiB; split it, or move it away`);
      return readManifests(readFileSync(path), {
        kinds: LOCAL_KINDS,
        controlPlaneNamespace: this.#options.controlPlaneNamespace,
      });
    } catch (error) {
      return { manifests: [], errors: [{ line: 1, message: `cannot be read: ${messageOf(error)}` }], warnings: [] };
    }
  }

  #merge(): void {
    const files = [...this.#files].sort(([a], [b]) => (a < b ? -1 : 1)).map(([, file]) => file);
    const errors = files.flatMap((file) => file.errors);
    const next = new Map<string, FolderManifest>();
    const definitions = Map.groupBy(
      files.flatMap((file) => file.good),
      identityOf,
    );
    for (const [identity, rivals] of definitions) {
      const holder = rivals.find(({ file }) => file === this.manifests.get(identity)?.file) ?? rivals[0]!;
      next.set(identity, holder);
      for (const { file, line } of rivals.filter((rival) => rival !== holder)) {
        errors.push(
          `${file}:${line}: ${identity} is already defined at ${holder.file}:${holder.line}; remove or rename one`,
        );
      }
    }
    for (const [identity, last] of errors.length > 0 ? this.manifests : []) {
      if (!next.has(identity) && KEPT_WHILE_BROKEN.includes(last.kind.kind)) next.set(identity, last);
    }
    this.manifests = next;
    this.errors = errors;
  }
}
