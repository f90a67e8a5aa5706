import { fstatSync, write } from "node:fs";
import type { Writable } from "node:stream";
import type { Transport } from "./line-sink.ts";

const STDOUT = 1;

export function writeToStream(stream: Writable, bytes: Buffer): Promise<void> {
  return new Promise((resolve, reject) => stream.write(bytes, (error) => (error ? reject(error) : resolve())));
}

/** Node writes to a pipe or socket without blocking, but to a file or terminal in line. Those go to the thread pool. */
export function stdoutTransport(): Transport {
  const stat = fstatSync(STDOUT);
  if (!stat.isFIFO() && !stat.isSocket()) return { write: writeToDescriptor };
  // Each failed write is reported to its own callback. Unheard, the event would end the process.
  if (process.stdout.listenerCount("error") === 0) process.stdout.on("error", () => {});
  return { write: (bytes) => writeToStream(process.stdout, bytes) };
}

function writeToDescriptor(bytes: Buffer): Promise<void> {
  return new Promise((resolve, reject) =>
    write(STDOUT, bytes, (error, written) => {
      if (error) reject(error);
      else resolve(written < bytes.length ? writeToDescriptor(bytes.subarray(written)) : undefined);
    }),
  );
}
