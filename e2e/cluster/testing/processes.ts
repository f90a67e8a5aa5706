// For tests that run on the node, whose processes are all that their /proc shows.
import { readdirSync, readFileSync } from "node:fs";

/** The one process whose command line has this text, in a pod or else on the node itself. */
export function processOf(command: string, pod?: string): number {
  if (process.env.POSTERN_TEST_CLUSTER !== "machine") throw new Error("this runs only on the test cluster's node");
  const matches = (pid: string) => {
    try {
      const read = (file: string) => readFileSync(`/proc/${pid}/${file}`, "utf8");
      return read("cmdline").includes(command) && (!pod || read("environ").split("\0").includes(`HOSTNAME=${pod}`));
    } catch {
      return false;
    }
  };
  const found = readdirSync("/proc").filter((entry) => /^\d+$/.test(entry) && matches(entry));
  if (found.length !== 1) throw new Error(`${found.length} processes run ${command}${pod ? ` in ${pod}` : ""}`);
  return Number(found[0]);
}
