import { spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { createInterface } from "node:readline";

/** Runs `postern dashboard` on a free port. `stop` resolves to its exit status. */
export async function startDashboard(...args: string[]): Promise<{ url: string; stop(): Promise<unknown> }> {
  const postern = join(import.meta.dirname, "../../../bin/postern");
  const child = spawn(process.execPath, [postern, "dashboard", "-p", "0", ...args], {
    stdio: ["ignore", "pipe", "inherit"],
  });
  const exited = once(child, "exit");
  const stop = async () => {
    child.kill();
    return (await exited)[0];
  };
  for await (const line of createInterface({ input: child.stdout })) return { url: /http\S+/.exec(line)![0], stop };
  throw new Error("postern dashboard ended without giving its address");
}
