// The programs that a user of the cluster runs.
import { execFile } from "node:child_process";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { peer } from "../../peers/path.ts";

export const PROJECT = join(import.meta.dirname, "../../..");
export const CHART = join(PROJECT, "charts/postern");
export const CONTROL_PLANE = "osm-system";

// Without this, a stray `vitest` would go to work on whichever cluster the user's own kubeconfig names.
if (!process.env.POSTERN_TEST_CLUSTER) throw new Error("start the cluster tests with e2e/cluster/run");

export interface Result {
  code: number;
  stdout: string;
  stderr: string;
}

export function run(program: string, args: string[], input = ""): Promise<Result> {
  return new Promise((resolve) => {
    const child = execFile(program, args, { maxBuffer: 2 ** 28, timeout: 400_000 }, (error, stdout, stderr) =>
      resolve({ code: error ? Number(error.code) || 1 : 0, stdout, stderr }),
    );
    child.stdin?.on("error", () => {}).end(input);
  });
}

async function succeed(program: string, args: string[], input?: string): Promise<string> {
  const { code, stdout, stderr } = await run(peer(program), args, input);
  if (code !== 0) throw new Error(`${program} ${args.join(" ")}: ${stderr}`);
  return stdout;
}

/** Resolves to the output, and rejects with the error output. */
export function kubectl(args: string[], input?: string): Promise<string> {
  return succeed("kubectl", args, input);
}

export function helm(args: string[], input?: string): Promise<string> {
  return succeed("helm", args, input);
}

/** Never rejects: look at `code`. */
export function postern(args: string[], input?: string): Promise<Result> {
  return run(process.execPath, [join(PROJECT, "bin/postern"), ...args], input);
}

/** Manifests as YAML text, or as objects. */
export function apply(manifests: string | object | object[], ...flags: string[]): Promise<string> {
  const input =
    typeof manifests === "string"
      ? manifests
      : JSON.stringify({ apiVersion: "v1", kind: "List", items: [manifests].flat() });
  return kubectl(["apply", "-f", "-", ...flags], input);
}

/** `kubectl get ... -o json`, parsed. */
export async function get(...args: string[]) {
  return JSON.parse(await kubectl(["get", ...args, "-o", "json"]));
}

/** Waits until `probe` gives something truthy without throwing, and gives that. */
export async function until<T>(
  what: string,
  probe: () => T | Promise<T>,
  timeoutMs = 120_000,
): Promise<NonNullable<Exclude<T, false>>> {
  const deadline = Date.now() + timeoutMs;
  for (let pauseMs = 100; ; pauseMs = Math.min(pauseMs * 1.5, 1000)) {
    let last: unknown;
    try {
      last = await probe();
      if (last) return last as NonNullable<Exclude<T, false>>;
    } catch (error) {
      last = error;
    }
    if (Date.now() > deadline) throw new Error(`gave up waiting for ${what}; last: ${last}`);
    await sleep(pauseMs);
  }
}

/** What the tests' installation differs in from the chart's defaults. */
const TEST_VALUES = { osm: { osmController: { replicaCount: 2 } } };

/** Installs or upgrades the chart with these values on top of the tests' own. With none, it puts the release back. */
export async function upgrade(values: object = {}): Promise<void> {
  const release = ["osm", CHART, "-n", CONTROL_PLANE, "--create-namespace", "--wait", "--timeout=6m"];
  const settings = [
    "--reset-values",
    `--set-json=${JSON.stringify(TEST_VALUES)}`,
    `--set-json=${JSON.stringify(values)}`,
  ];
  await helm(["upgrade", "--install", "--force-conflicts", ...release, ...settings]);
}
