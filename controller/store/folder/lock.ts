// A lock between processes that the kernel drops when its holder dies. Node offers one only through SQLite.
import { closeSync, openSync, statSync } from "node:fs";
import { DatabaseSync } from "node:sqlite";
import { setTimeout as sleep } from "node:timers/promises";

const SQLITE_BUSY = 5;

/** Resolves to the way to release it, or to undefined when another still holds it after `waitMs`. */
export async function acquireLock(path: string, waitMs: number): Promise<(() => void) | undefined> {
  // Closing any descriptor of a file drops this process's locks on it, so one that exists is not opened here.
  if (!statSync(path, { throwIfNoEntry: false })) closeSync(openSync(path, "a", 0o600));
  const deadline = performance.now() + waitMs;
  for (;;) {
    const database = new DatabaseSync(path);
    try {
      database.exec("PRAGMA journal_mode = MEMORY; BEGIN EXCLUSIVE");
      return () => database.close();
    } catch (error) {
      database.close();
      if ((error as { errcode?: number }).errcode !== SQLITE_BUSY) {
        throw new Error(`${path} is damaged (${(error as Error).message}); it holds nothing, so delete it`);
      }
    }
    if (performance.now() >= deadline) return undefined;
    await sleep(5 + Math.random() * 20);
  }
}
