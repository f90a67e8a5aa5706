import { randomBytes } from "node:crypto";
import { chmod, link, mkdir, readdir, readFile, rm, stat } from "node:fs/promises";
import { join, resolve } from "node:path";
import { writeFileAtomically } from "../../atomic-file.ts";
import { messageOf } from "../../log.ts";
import { PkiError } from "../errors.ts";
import { type CertificateCache, checkCacheName, isCacheName } from "./cache.ts";

const STICKY = 0o1000;

/** One file an entry, 0600, in a folder that is 0700. */
export class DirectoryCache implements CertificateCache {
  readonly path: string;

  constructor(path: string) {
    this.path = resolve(path);
  }

  pathOf(name: string): string {
    return join(this.path, checkCacheName(name));
  }

  async get(name: string): Promise<string | undefined> {
    return readFile(this.pathOf(name), "utf8").catch((error) => this.#unless("ENOENT", error));
  }

  async put(name: string, text: string): Promise<void> {
    await this.#write(this.pathOf(name), text);
  }

  /** Unlike `rename`, `link` refuses a name that is taken. */
  async add(name: string, text: string): Promise<boolean> {
    const path = this.pathOf(name);
    const draft = join(this.path, `.${randomBytes(8).toString("hex")}.tmp`);
    await this.#write(draft, text);
    try {
      await link(draft, path);
      return true;
    } catch (error) {
      return this.#unless("EEXIST", error) ?? false;
    } finally {
      await rm(draft, { force: true });
    }
  }

  async delete(name: string): Promise<void> {
    await rm(this.pathOf(name)).catch((error) => this.#unless("ENOENT", error));
  }

  async list(): Promise<string[]> {
    const names = await readdir(this.path).catch((error) => this.#unless("ENOENT", error));
    return (names ?? []).filter(isCacheName).sort();
  }

  async #write(path: string, text: string): Promise<void> {
    try {
      await this.#makePrivate();
      await writeFileAtomically(path, text, 0o600);
    } catch (error) {
      this.#fail(error);
    }
  }

  async #makePrivate(): Promise<void> {
    await mkdir(this.path, { recursive: true, mode: 0o700 });
    const { mode } = await stat(this.path);
    // Closing a folder such as /tmp would break everyone else who uses it.
    if (mode & STICKY) throw new Error("it is shared between users; name a folder inside it");
    if (mode & 0o077) await chmod(this.path, 0o700);
  }

  #unless(expected: string, error: unknown): undefined {
    return (error as NodeJS.ErrnoException).code === expected ? undefined : this.#fail(error);
  }

  #fail(error: unknown): never {
    throw new PkiError("CACHE_FAILED", `cannot use ${this.path} as a certificate cache: ${messageOf(error)}`);
  }
}
