import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { delimiter, join } from "node:path";

export const peersCache = process.env.POSTERN_PEERS ?? join(homedir(), ".cache/postern-e2e");

/** The full path of an outside program. A missing one fails the test; it never skips it. */
export function peer(program: string): string {
  const folders = [join(peersCache, "bin"), ...(process.env.PATH ?? "").split(delimiter), "/usr/sbin"];
  const found = folders.map((folder) => join(folder, program)).find((path) => existsSync(path));
  if (!found) throw new Error(`${program} is not installed; run e2e/peers/install`);
  return found;
}
