// V8's compiler threads, and bursts of handshakes, take and free megabytes. glibc would keep those pages for good.
import { addon } from "./crypto/addon.ts";

const CHECK_MS = 1000;

/**
 * Returns free memory to the kernel whenever the process has grown by this much, or does nothing without the addon.
 * A release walks every free block, so a steady process is left alone.
 */
export function releaseMemoryAfterGrowth(megabytes: number): void {
  if (addon instanceof Error) return;
  const { releaseFreeMemory } = addon;
  let lowest = 0;
  setInterval(() => {
    try {
      if (process.memoryUsage.rss() > lowest + megabytes * 2 ** 20) {
        releaseFreeMemory();
        lowest = Number.POSITIVE_INFINITY;
      }
      lowest = Math.min(lowest, process.memoryUsage.rss());
    } catch {
      // Reading the size takes a file descriptor, and there may be none left just now.
    }
  }, CHECK_MS).unref();
}
