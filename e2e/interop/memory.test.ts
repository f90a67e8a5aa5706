import { execFile } from "node:child_process";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, test } from "vitest";

/** Frees blocks that lie between live ones, which glibc never returns by itself, and prints the MB that it held on to. */
const FRAGMENT = `
  import { setTimeout as sleep } from "node:timers/promises";
  import { releaseMemoryAfterGrowth } from "./shared/memory.ts";
  const rss = () => process.memoryUsage.rss() / 2 ** 20;
  releaseMemoryAfterGrowth(1);
  await sleep(1500);
  const before = rss();
  const blocks = Array.from({ length: 1024 }, () => new Uint8Array(65536).fill(1));
  for (const [index, block] of blocks.entries()) if (index % 16 !== 15) block.buffer.transfer(0);
  const kept = rss() - before;
  for (let tries = 0; tries < 150 && rss() - before > kept / 2; tries++) await sleep(100);
  console.log(JSON.stringify({ kept, left: rss() - before, blocks: blocks.length }));`;

test("a process gives back the memory that a burst has freed", async () => {
  const options = { cwd: join(import.meta.dirname, "../..") };
  const { stdout } = await promisify(execFile)(process.execPath, ["--input-type=module", "-e", FRAGMENT], options);
  const { kept, left } = JSON.parse(stdout);
  expect(kept).toBeGreaterThan(50);
  expect(left).toBeLessThanOrEqual(kept / 2);
});
