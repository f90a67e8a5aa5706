// Ports that no other test, in this process or another, will be given.
import { createServer } from "node:net";
import { isFree, tryListen } from "../ports.ts";

// Below the range that the kernel hands out, and clear of a pod's ports and the docs' examples.
const FIRST = 16_000;
const BLOCKS = 160;
const BLOCK_SIZE = 50;

let next = 0;
let end = 0;
let queue: Promise<unknown> = Promise.resolve();

/** A free port on 127.0.0.1. A process owns a block of them for as long as it listens on the block's first. */
export function freePort(): Promise<number> {
  const port = queue.then(take);
  queue = port.catch(() => {});
  return port;
}

async function take(): Promise<number> {
  for (;;) {
    if (next === end) await claimBlock();
    const port = next++;
    if (await isFree(port)) return port;
  }
}

async function claimBlock(): Promise<void> {
  const start = Math.floor(Math.random() * BLOCKS);
  for (let step = 0; step < BLOCKS; step++) {
    const first = FIRST + ((start + step) % BLOCKS) * BLOCK_SIZE;
    const claim = createServer((socket) => socket.destroy());
    if (!(await tryListen(claim, first))) continue;
    claim.unref();
    next = first + 1;
    end = first + BLOCK_SIZE;
    return;
  }
  throw new Error("every block of test ports is taken");
}
