// Starts the real certificate authorities that the issuers are tested against.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { GiveUp, waitFor } from "../../local/testing/wait.ts";
import { peer } from "../../peers/path.ts";

export interface Server {
  stop(): Promise<void>;
}

/** Runs a program in a folder of its own that holds `files`, and waits until `ready` is true. */
export async function startServer(
  [program, ...args]: [string, ...string[]],
  files: Record<string, string | Uint8Array>,
  ready: () => unknown,
): Promise<Server> {
  const dir = mkdtempSync(join(tmpdir(), `postern-${program}-`));
  for (const [name, content] of Object.entries(files)) writeFileSync(join(dir, name), content);
  const env = { PATH: process.env.PATH, KUBECONFIG: process.env.KUBECONFIG, HOME: dir };
  const child = spawn(peer(program), args, { cwd: dir, env, stdio: ["ignore", "pipe", "pipe"] });
  let output = "";
  for (const stream of [child.stdout, child.stderr]) {
    stream.on("data", (chunk) => {
      output = (output + chunk).slice(-4000);
    });
  }
  const exited = once(child, "exit");
  const stop = async () => {
    child.kill("SIGKILL");
    await exited;
    rmSync(dir, { recursive: true, force: true });
  };
  await waitFor(program, () => {
    if (child.exitCode !== null) throw new GiveUp(`${program} ended: ${output}`);
    return ready();
  }).catch(async (error) => {
    await stop();
    throw error;
  });
  return { stop };
}
