// Ports for the demo's sidecars, which bind them only later. One from the kernel could be given to someone else meanwhile.
import { randomInt } from "node:crypto";
import { once } from "node:events";
import type { Server } from "node:net";
import { isFree, tryListen } from "../../shared/ports.ts";

// Below the range that the kernel hands out.
const FIRST = 26_000;
const BLOCKS = 600;
const BLOCK_SIZE = 10;

/** Puts `owner` on the first port of a block, which keeps other demos out of it. Resolves to that port and `more`. */
export async function claimPorts(owner: Server, more: number): Promise<number[]> {
  const start = randomInt(BLOCKS);
  for (let step = 0; step < BLOCKS; step++) {
    const first = FIRST + ((start + step) % BLOCKS) * BLOCK_SIZE;
    if (!(await tryListen(owner, first))) continue;
    const others = Array.from({ length: more }, (_, index) => first + 1 + index);
    if ((await Promise.all(others.map(isFree))).every(Boolean)) return [first, ...others];
    await once(owner.close(), "close");
  }
  throw new Error(`the demo needs ${more + 1} free ports in a row from ${FIRST} up, and found none`);
}
