// Driving rotations on the cluster, and putting the installation's own root back afterwards.
import { expect, onTestFinished } from "vitest";
import type { LoadReport } from "./app/calls.ts";
import { CONTROL_PLANE, get, kubectl, postern, until } from "./commands.ts";
import type { TestPod } from "./pods.ts";
import { processOf } from "./processes.ts";

export const FIRST_ROOT = "osm-mesh-root-certificate";

export const inControlPlane = (...args: string[]): Promise<string> => kubectl([...args, "-n", CONTROL_PLANE]);

export const setRole = (name: string, role: string): Promise<string> =>
  inControlPlane("patch", "mrc", name, "--type=merge", "-p", JSON.stringify({ spec: { role } }));

export const untilReady = (name: string): Promise<string> =>
  inControlPlane("wait", "--for=condition=Ready", `mrc/${name}`, "--timeout=300s");

export const meshRoots = async () => (await get("mrc", "-n", CONTROL_PLANE)).items;

/** The IDs of the roots that a pod's sidecar trusts. */
export async function rootsOf(pod: TestPod): Promise<string[]> {
  return JSON.parse(await pod.admin("/certs")).roots.map(({ id }: { id: string }) => id);
}

/** Resolves to what the command printed. */
export async function rotate(...flags: string[]): Promise<string> {
  const result = await postern(["rotate", ...flags]);
  expect(result).toMatchObject({ code: 0 });
  return result.stdout;
}

export async function returnToFirstRoot(): Promise<void> {
  await rotate("-c", FIRST_ROOT);
  await inControlPlane("delete", "mrc", `--field-selector=metadata.name!=${FIRST_ROOT}`);
}

/** Makes a laggard, until the function that it gives is called or the test ends. For *.machine.test.ts files. */
export function freezeSidecar(pod: TestPod): () => void {
  const pid = processOf("sidecar", pod.name);
  const thaw = (): void => void process.kill(pid, "SIGCONT");
  process.kill(pid, "SIGSTOP");
  onTestFinished(thaw);
  return thaw;
}

/** Each load must still be going, and never have failed. */
export async function expectNoFailure(loads: { report(): Promise<LoadReport> }[]): Promise<void> {
  for (const load of loads) {
    const { succeeded } = await load.report();
    const report = await until("traffic to go on", async () => {
      const now = await load.report();
      return (now.succeeded > succeeded || now.failed > 0) && now;
    });
    expect(report).toMatchObject({ failed: 0, errors: [], done: false });
  }
}

export const activeRoot = async () =>
  (await meshRoots()).find(({ spec }: { spec: { role: string } }) => spec.role === "active");

export const untilAwaited = (pod: TestPod): Promise<true> =>
  until("the laggard to be named", async () => JSON.stringify(await meshRoots()).includes(pod.name));

/** A TCP connection to the Service `api`, for a test that is about to have it cut. */
export async function openStream(from: TestPod): Promise<{ untilCut(): Promise<true> }> {
  const stream = await from.startLoad({ url: "tcp://api:9000", mode: "tcp", connections: 1 });
  await until("the stream to open", async () => (await stream.report()).succeeded > 0);
  return { untilCut: () => until("the stream to be cut", async () => (await stream.report()).failed > 0) };
}
