// Reads a running sidecar's admin routes, on a local mesh or in a cluster.
import type { Command } from "commander";
import { type RunFile, readRunFile, stateDirectoryOf } from "../controller/store/folder/run-file.ts";
import type { StoreOptions } from "./store.ts";

const TIMEOUT_MS = 10_000;

export function runningMesh({ local = ".", state }: StoreOptions): RunFile {
  const run = readRunFile(stateDirectoryOf({ dir: local, state }));
  if (!run) throw new Error(`no mesh is running from ${local}; start it with postern local`);
  return run;
}

export async function getLocally(url: string): Promise<{ status: number; body: string }> {
  try {
    const response = await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) });
    return { status: response.status, body: await response.text() };
  } catch {
    throw new Error(`${url} does not answer`);
  }
}

export async function getFromSidecar(
  command: Command,
  proxy: { namespace: string; pod: string },
  path: string,
): Promise<{ status: number; body: string }> {
  const options = command.optsWithGlobals<StoreOptions>();
  if (options.local === undefined) {
    const [{ connect }, { getFromPod }] = await Promise.all([
      import("./cluster/connect.ts"),
      import("./cluster/pod-port.ts"),
    ]);
    return getFromPod(connect(command).api, { namespace: proxy.namespace, pod: proxy.pod }, path);
  }
  const sidecar = runningMesh(options).workloads[`${proxy.namespace}/${proxy.pod}`];
  if (!sidecar) throw new Error(`the mesh runs no Workload ${proxy.namespace}/${proxy.pod}`);
  return getLocally(`http://127.0.0.1:${sidecar.adminPort}${path}`);
}
