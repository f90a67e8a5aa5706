// V8's compiler threads take and free megabytes at a time, and glibc keeps those pages in each thread's heap for good.
import { addon } from "../shared/crypto/addon.ts";

const CHECK_MS = 1000;
/** A release walks every free block, so a steady process is left alone. */
const GROWTH_BYTES = 1024 * 1024;

/** Returns free memory to the kernel whenever the process has grown. Without the addon it does nothing. */
export function releaseMemoryAfterGrowth(): void {
  if (addon instanceof Error) return;
  const { releaseFreeMemory } = addon;
  let lowest = 0;
  setInterval(() => {
    try {
      if (process.memoryUsage.rss() > lowest + GROWTH_BYTES) {
        releaseFreeMemory();
        lowest = Number.POSITIVE_INFINITY;
      }
      lowest = Math.min(lowest, process.memoryUsage.rss());
    } catch {
      // Reading the size takes a file descriptor, and there may be none left just now.
    }
  }, CHECK_MS).unref();
}
