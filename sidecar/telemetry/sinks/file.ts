// A log file that a policy names. Whoever writes the policy must not gain the power to damage the sidecar with it.
import { constants } from "node:fs";
import { type FileHandle, lstat, mkdir, open, realpath, rename } from "node:fs/promises";
import { basename, dirname, join, sep } from "node:path";
import type { Transport } from "./line-sink.ts";
import type { LogSpace } from "./log-space.ts";

/** At this size the file becomes `<path>.1`, in place of the one before. */
const MAX_FILE_BYTES = 32 * 1024 * 1024;

// O_NONBLOCK, so that a FIFO in the file's place is an error rather than a thread that waits for ever.
const { O_APPEND, O_CREAT, O_NOFOLLOW, O_NONBLOCK, O_WRONLY } = constants;
const OPEN_FLAGS = O_WRONLY | O_APPEND | O_CREAT | O_NOFOLLOW | O_NONBLOCK;

/** The file is opened for each batch, so several sidecars may share it and anything may move it away. */
export function fileTransport(
  path: string,
  forbidden: readonly string[],
  space: LogSpace,
  maxBytes = MAX_FILE_BYTES,
): Transport {
  return {
    async write(bytes) {
      const target = await allowedPath(path, forbidden);
      let { file, size } = await openLog(target);
      const rotates = size > 0 && size + bytes.length > maxBytes;
      if (rotates) {
        await file.close();
        await rename(target, await allowedPath(`${target}.1`, forbidden));
        ({ file, size } = await openLog(target));
      }
      try {
        // On the first write too, since the volume outlives a restart of the sidecar.
        const previous = rotates || !space.has(target) ? await sizeOf(`${target}.1`) : 0;
        const reserving = space.reserve(target, size + bytes.length);
        await Promise.all([reserving, previous > 0 && space.reserve(`${target}.1`, previous)]);
        // One call where it can be, so that lines from several writers stay whole.
        for (let at = 0; at < bytes.length; ) at += (await file.write(bytes, at)).bytesWritten;
      } finally {
        await file.close();
      }
    },
  };
}

async function sizeOf(path: string): Promise<number> {
  const stat = await lstat(path).catch(() => undefined);
  return stat?.isFile() ? stat.size : 0;
}

async function allowedPath(path: string, forbidden: readonly string[]): Promise<string> {
  const target = join(await withoutLinks(dirname(path)), basename(path));
  for (const own of await Promise.all(forbidden.map(withoutLinks))) {
    if (target === own || target.startsWith(own + sep)) {
      throw new Error(`${path} is within ${own}, which holds the sidecar's own files; log to /tmp instead`);
    }
  }
  return target;
}

/** As `realpath`, for a path whose end may not exist yet. */
function withoutLinks(path: string): Promise<string> {
  return realpath(path).catch(async (error: NodeJS.ErrnoException) => {
    if (error.code !== "ENOENT") throw error;
    return join(await withoutLinks(dirname(path)), basename(path));
  });
}

async function openLog(path: string): Promise<{ file: FileHandle; size: number }> {
  const file = await open(path, OPEN_FLAGS, 0o640).catch(async (error: NodeJS.ErrnoException) => {
    if (error.code === "ELOOP") throw new Error(`${path} is a symbolic link`);
    if (error.code !== "ENOENT") throw error;
    await mkdir(dirname(path), { recursive: true });
    return open(path, OPEN_FLAGS, 0o640);
  });
  const stat = await file.stat();
  if (stat.isFile() && stat.nlink <= 1 && (stat.mode & 0o111) === 0) return { file, size: stat.size };
  await file.close();
  throw new Error(`${path} is not an ordinary file: it is a device, a program or a hard link`);
}
