// The disk space that a sidecar's log files share. The kubelet evicts a pod whose /tmp outgrows its limit.
import { rm } from "node:fs/promises";

/** Three full files with their predecessors, which leaves a quarter of the injector's 256 MiB volume free. */
const MAX_TOTAL_BYTES = 192 * 1024 * 1024;

/** A file counts until it is deleted here, also once no policy names it. */
export class LogSpace {
  readonly #maxBytes: number;
  /** The one written longest ago first. */
  readonly #sizes = new Map<string, number>();
  #total = 0;

  constructor(maxBytes = MAX_TOTAL_BYTES) {
    this.#maxBytes = maxBytes;
  }

  has(path: string): boolean {
    return this.#sizes.has(path);
  }

  /** Makes room for this file at this size, by deleting the others that were written longest ago. */
  async reserve(path: string, size: number): Promise<void> {
    this.#forget(path);
    const deleting: Promise<void>[] = [];
    for (const oldest of this.#sizes.keys()) {
      if (this.#total + size <= this.#maxBytes) break;
      this.#forget(oldest);
      deleting.push(rm(oldest, { force: true }));
    }
    this.#sizes.set(path, size);
    this.#total += size;
    await Promise.all(deleting);
  }

  #forget(path: string): void {
    this.#total -= this.#sizes.get(path) ?? 0;
    this.#sizes.delete(path);
  }
}
