// The harness for tests on the real cluster.
import { afterAll, beforeAll, expect } from "vitest";
import { MONITORED_BY_LABEL } from "../../../shared/api/labels.ts";
import { CONTROL_PLANE, get, kubectl, until } from "./commands.ts";
import { api, podsOf, type TestPod } from "./pods.ts";

export * from "./commands.ts";
export { APP_IMAGE, loadProgramImage } from "./images.ts";
export * from "./pods.ts";

/** Where pods reach a server that a *.machine.test.ts file starts. The test itself can listen on it. */
export const HOST_ADDRESS = "198.18.0.1";

/** Call at the top of a file: the namespace is there before its tests, and is deleted after them. */
export function useNamespace(name: string, { meshed = true } = {}): string {
  const membership = {
    labels: { [MONITORED_BY_LABEL]: "osm" },
    annotations: { "openservicemesh.io/sidecar-injection": "enabled" },
  };
  beforeAll(async () => {
    await kubectl(
      ["create", "-f", "-"],
      JSON.stringify({ apiVersion: "v1", kind: "Namespace", metadata: { name, ...(meshed && membership) } }),
    );
    await until(`namespace ${name}`, () => api.find(`/api/v1/namespaces/${name}/serviceaccounts/default`));
    if (meshed)
      await until(`the roots in ${name}`, () => api.find(`/api/v1/namespaces/${name}/configmaps/postern-trust`));
  });
  // biome-ignore lint/correctness/noEmptyPattern: vitest reads the fixtures that a hook wants from this pattern
  afterAll(async ({}, { result, tasks }) => {
    if (result?.state === "fail" || tasks.some((task) => task.result?.state === "fail")) await describeFailure(name);
    // Pods that linger would be laggards in the next file's rotation, and take its CPU.
    await kubectl(["delete", "deployments,statefulsets,jobs", "--all", "-n", name, "--wait=false"]);
    await kubectl(["delete", "namespace", name, "--wait=false"]);
    await kubectl(["delete", "pods", "--all", "-n", name, "--grace-period=1", "--wait=false"]);
    expect(await refusalsOfController()).toEqual([]);
  });
  return name;
}

/** Whatever a test made the controller do, the chart's RBAC must have allowed it. */
async function refusalsOfController(): Promise<string[]> {
  const log = await kubectl(["logs", "-l", "app=osm-controller", "-n", CONTROL_PLANE, "--tail=-1", "--ignore-errors"]);
  return log
    .split("\n")
    .filter((line) => line.includes("is forbidden: User"))
    .slice(0, 3);
}

async function describeFailure(namespace: string): Promise<void> {
  const logs = [
    "logs",
    "--all-containers",
    "--prefix",
    "--ignore-errors",
    "--tail=25",
    "--max-log-requests=100",
    "-l",
    "app",
  ];
  for (const args of [["get", "pods", "-o", "wide"], ["get", "events", "--field-selector=type=Warning"], logs]) {
    console.error(await kubectl([...args, "-n", namespace]).catch(String));
  }
  console.error(await kubectl([...logs, "-n", CONTROL_PLANE]).catch(String));
}

/** Merges into the MeshConfig's spec. Resolves to the way to put it back, for `afterAll` or `onTestFinished`. */
export async function changeMeshConfig(spec: object): Promise<() => Promise<void>> {
  const meshConfig = ["meshconfig", "osm-mesh-config", "-n", CONTROL_PLANE];
  const before = await get(...meshConfig);
  await kubectl(["patch", ...meshConfig, "--type=merge", "-p", JSON.stringify({ spec })]);
  const restore = JSON.stringify([{ op: "replace", path: "/spec", value: before.spec }]);
  return async () => void (await kubectl(["patch", ...meshConfig, "--type=json", "-p", restore]));
}

export function controllerPods(): Promise<TestPod[]> {
  return podsOf(CONTROL_PLANE, "osm-controller");
}

export async function leaderPod(): Promise<string> {
  return until("a leader", async () => (await get("lease", "osm-controller", "-n", CONTROL_PLANE)).spec.holderIdentity);
}
