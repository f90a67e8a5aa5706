import { readdirSync, type Stats, statSync } from "node:fs";
import { join } from "node:path";

/** Past this, the folder is surely not the one that was meant, and watching it would take a core. */
const MAX_ENTRIES = 20_000;

export interface FileStamp {
  /** Differs whenever the file has been written. */
  stamp: string;
  size: number;
}

/** The regular files under `root` whose names match, through symbolic links, but not below names with a leading dot. */
export function listFiles(root: string, names: RegExp, except?: string): Map<string, FileStamp> {
  const files = new Map<string, FileStamp>();
  const visited = new Set([root, except ?? root].map((folder) => inodeOf(statOf(folder))));
  let entries = 0;
  const visit = (folder: string): void => {
    for (const entry of readdirSync(folder, { withFileTypes: true })) {
      if (++entries > MAX_ENTRIES)
        throw new Error(`${root} holds more than ${MAX_ENTRIES} files; give the manifests a folder of their own`);
      if (entry.name.startsWith(".") || (entry.isFile() && !names.test(entry.name))) continue;
      const path = join(folder, entry.name);
      const stats = statOf(path);
      if (stats?.isDirectory() && !visited.has(inodeOf(stats))) {
        visited.add(inodeOf(stats));
        visit(path);
      } else if (stats?.isFile() && names.test(entry.name)) {
        files.set(path, { stamp: `${stats.ino} ${stats.size} ${stats.mtimeMs} ${stats.ctimeMs}`, size: stats.size });
      }
    }
  };
  visit(root);
  return files;
}

function inodeOf(stats: Stats | undefined): string {
  return `${stats?.dev} ${stats?.ino}`;
}

/** Undefined for a file that has just gone, and for a link that leads nowhere. */
function statOf(path: string): Stats | undefined {
  try {
    return statSync(path);
  } catch (error) {
    if (["ENOENT", "ELOOP", "ENOTDIR"].includes((error as NodeJS.ErrnoException).code ?? "")) return undefined;
    throw error;
  }
}
