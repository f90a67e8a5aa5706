// What a local mesh remembers: one JSON file for each resource that the mesh made, and for each status.
import { createHash } from "node:crypto";
import { existsSync, readFileSync } from "node:fs";
import { glob, mkdir, rm } from "node:fs/promises";
import { dirname, join } from "node:path";
import { writeFileAtomically } from "../../../shared/atomic-file.ts";
import { messageOf } from "../../../shared/log.ts";
import { listFiles } from "./files.ts";
import { acquireLock } from "./lock.ts";

const FORMAT_VERSION = 1;
const WRITE_LOCK_WAIT_MS = 30_000;
/** Long enough for the run before to finish dying. */
const RUN_LOCK_WAIT_MS = 1000;
const MAX_NAME_LENGTH = 150;

/** `resources` cannot be made again; `status` can. */
export type Shelf = "resources" | "status";

export class StateDamaged extends Error {
  override readonly name = "StateDamaged";

  constructor(path: string, cause: string) {
    const advice = /[\\/]status[\\/][^\\/]+$/.test(path)
      ? "Delete it, and it will be made again"
      : "Restore it from a backup, or remove the whole state directory to start again with new roots";
    super(`${path} is damaged: ${cause}. It has been left as it is. ${advice}`);
  }
}

export class StateDirectory {
  readonly path: string;
  readonly #stamps = new Map<string, string>();
  #writes: Promise<unknown> = Promise.resolve();

  /** Touches nothing until the first write. */
  constructor(path: string) {
    this.path = path;
    const marker = join(path, "format.json");
    const format = this.read<{ version?: unknown }>(marker);
    if (!format && existsSync(join(path, "resources"))) throw new StateDamaged(marker, "it is missing");
    if (format && typeof format.version !== "number") throw new StateDamaged(marker, "it gives no version");
    if (format && format.version !== FORMAT_VERSION) {
      throw new Error(
        `${path} has format ${format.version}, and this release reads format ${FORMAT_VERSION}; upgrade Postern`,
      );
    }
  }

  fileFor(shelf: Shelf, kind: string, namespace: string, name: string): string {
    const full = [kind, namespace, name].map(encodeURIComponent).join(".");
    const digest = (): string => createHash("sha256").update(full).digest("hex");
    return join(
      this.path,
      shelf,
      `${full.length > MAX_NAME_LENGTH ? `${full.slice(0, MAX_NAME_LENGTH)}.${digest()}` : full}.json`,
    );
  }

  /** The files of a shelf that were written or removed since the last call. */
  changedFiles(shelf: Shelf): string[] {
    const folder = join(this.path, shelf);
    // With the whole folder gone, what is in memory is all that is left of the roots, so it is kept.
    if (!existsSync(folder)) return [];
    const present = listFiles(folder, /\.json$/);
    const gone = [...this.#stamps.keys()].filter((file) => dirname(file) === folder && !present.has(file));
    const written = [...present].filter(([file, { stamp }]) => this.#stamps.get(file) !== stamp);
    for (const file of gone) this.#stamps.delete(file);
    for (const [file, { stamp }] of written) this.#stamps.set(file, stamp);
    return [...gone, ...written.map(([file]) => file)];
  }

  read<T extends object>(file: string): T | undefined {
    let value: unknown;
    try {
      value = JSON.parse(readFileSync(file, "utf8"));
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code === "ENOENT") return undefined;
      // A syntax error quotes the text, which may be a key.
      if (error instanceof SyntaxError) throw new StateDamaged(file, "it is not JSON");
      throw new Error(`cannot read the state directory: ${messageOf(error)}`);
    }
    if (typeof value !== "object" || value === null) throw new StateDamaged(file, "it is not a JSON object");
    return value as T;
  }

  /** Call inside `exclusively`. Undefined removes the file. */
  async write(file: string, value: object | undefined): Promise<void> {
    if (value === undefined) return rm(file, { force: true });
    await mkdir(dirname(file), { recursive: true, mode: 0o700 });
    await writeFileAtomically(file, `${JSON.stringify(value, undefined, 2)}\n`);
  }

  /** Runs `action` while no other, in this process or another, can write. */
  exclusively<T>(action: () => Promise<T>): Promise<T> {
    const result = this.#writes.then(async () => {
      const release = await this.#lock("write.lock", WRITE_LOCK_WAIT_MS);
      if (!release) throw new Error(`another process has been writing to ${this.path} for too long; is it suspended?`);
      try {
        return await action();
      } finally {
        release();
      }
    });
    this.#writes = result.catch(() => {});
    return result;
  }

  async idle(): Promise<void> {
    await this.#writes;
  }

  /** Undefined when a mesh is already running from this directory. */
  async claim(): Promise<(() => void) | undefined> {
    const release = await this.#lock("run.lock", RUN_LOCK_WAIT_MS);
    // A write that was cut short leaves its temporary file, which may hold a key.
    const sweep = async (): Promise<void> => {
      for await (const file of glob("{,*/}.*.tmp", { cwd: this.path }))
        await rm(join(this.path, file), { force: true });
    };
    if (release) await this.exclusively(sweep).catch(() => {});
    return release;
  }

  async #lock(name: string, waitMs: number): Promise<(() => void) | undefined> {
    const marker = join(this.path, "format.json");
    if (!existsSync(marker)) {
      const made = await mkdir(this.path, { recursive: true, mode: 0o700 });
      // It holds the root's key, and its usual place is inside someone's repository.
      if (made) await writeFileAtomically(join(this.path, ".gitignore"), "*\n");
      await this.write(marker, { version: FORMAT_VERSION });
    }
    return acquireLock(join(this.path, name), waitMs);
  }
}
