// The controller at scale, on a cluster of its own. It needs root.
import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { Benchmark, Figure } from "../figures.ts";

const PROJECT = join(import.meta.dirname, "../../..");
const CLUSTER = join(PROJECT, "e2e/cluster/machine/cluster");

export const controllerBenchmarks: Benchmark[] = [
  { id: "controller", title: "The controller: 1,000 Services and 2,000 proxies on the real API server", run },
];

async function run(): Promise<Figure[]> {
  const dir = mkdtempSync(join(tmpdir(), "postern-bench-"));
  const env = { ...process.env, CLUSTER_STATE: join(dir, "cluster"), POSTERN_TEST_CLUSTER: "machine" };
  const step = async (program: string, ...args: string[]): Promise<void> => {
    const [code] = await once(spawn(program, args, { cwd: PROJECT, env, stdio: ["ignore", 2, 2] }), "exit");
    if (code !== 0) throw new Error(`${program} ${args.join(" ")} failed`);
  };
  const down = () => spawnSync(CLUSTER, ["down"], { env });
  process.once("exit", down);
  try {
    await step("e2e/peers/install", "kubernetes", "coredns", "helm");
    await step(process.execPath, "scripts/image/main.ts");
    await step(process.execPath, "e2e/cluster/testing/images.ts");
    await step(CLUSTER, "up");
    for (const image of ["pause", "postern"]) await step(CLUSTER, "load", `build/${image}.tar`);
    await step(CLUSTER, "run", process.execPath, join(import.meta.dirname, "measure.ts"), join(dir, "figures.json"));
    return JSON.parse(readFileSync(join(dir, "figures.json"), "utf8"));
  } finally {
    process.off("exit", down);
    down();
    rmSync(dir, { recursive: true, force: true });
  }
}
