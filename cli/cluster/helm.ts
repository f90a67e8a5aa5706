import { spawn } from "node:child_process";
import { once } from "node:events";
import { resolve } from "node:path";
import { text } from "node:stream/consumers";
import type { InstalledMesh } from "./connect.ts";
import type { ChartOptions } from "./options.ts";

const BUNDLED_CHART = resolve(import.meta.dirname, "../../../charts/postern");

/** Runs the user's Helm. Its errors go straight to the terminal; its output is returned. */
export async function helm(args: string[]): Promise<string> {
  const child = spawn("helm", args, { stdio: ["ignore", "pipe", "inherit"] });
  const [output, [code]] = await Promise.all([text(child.stdout), once(child, "close")]).catch((error) => {
    throw error.code === "ENOENT"
      ? new Error("this command needs Helm 3.14 or newer, and `helm` is not on PATH")
      : error;
  });
  if (code !== 0) throw new Error(`helm ${args[0]} failed`);
  return output;
}

/** Helm 4 renamed one flag, and stops at a field that was changed by hand, such as a Deployment scaled to zero. */
export async function versionedFlags(): Promise<{ atomic: string; overwrite: string[] }> {
  const old = (await helm(["version", "--short"])).startsWith("v3");
  return old
    ? { atomic: "--atomic", overwrite: [] }
    : { atomic: "--rollback-on-failure", overwrite: ["--force-conflicts"] };
}

export function chartArguments({ osmChartPath, set, values, timeout }: ChartOptions): string[] {
  return [
    osmChartPath ?? BUNDLED_CHART,
    ...values.map((file) => `--values=${file}`),
    ...set.map((value) => `--set=${value}`),
    "--wait",
    `--timeout=${timeout}`,
  ];
}

export function releaseArguments({ name, release }: InstalledMesh): string[] {
  if (!release) throw new Error(`mesh ${name} was not installed by Helm; use the tool that installed it`);
  return [release.name, `--namespace=${release.namespace}`];
}
