// How other commands find a running local mesh.
import { readFileSync } from "node:fs";
import { join } from "node:path";

export interface RunFile {
  version: 1;
  pid: number;
  /** Serves /metrics and /health. */
  controllerUrl: string;
  /** By `<namespace>/<name>`. `pid` is absent while the sidecar is not running. */
  workloads: Record<string, { adminPort: number; pid?: number }>;
}

export function stateDirectoryOf({ dir, state }: { dir: string; state?: string }): string {
  return state ?? join(dir, ".postern");
}

export function runFilePath(state: string): string {
  return join(state, "run.json");
}

/** Undefined when no mesh is running from this state directory. */
export function readRunFile(state: string): RunFile | undefined {
  try {
    const run: RunFile = JSON.parse(readFileSync(runFilePath(state), "utf8"));
    // A mesh that was killed outright leaves its file behind.
    process.kill(run.pid, 0);
    return run;
  } catch {
    return undefined;
  }
}
