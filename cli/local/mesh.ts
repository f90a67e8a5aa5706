// A whole mesh on one machine: the controller in this process, and a child process for each sidecar.
import { mkdir, readFile, rm } from "node:fs/promises";
import { join, resolve } from "node:path";
import { startController } from "../../controller/controller.ts";
import { openFolderStore } from "../../controller/store/folder/index.ts";
import { type RunFile, runFilePath } from "../../controller/store/folder/run-file.ts";
import { Workload } from "../../shared/api/workload.ts";
import { writeFileAtomically } from "../../shared/atomic-file.ts";
import { type Logger, messageOf } from "../../shared/log.ts";
import { LocalSidecars } from "./sidecars.ts";

const HOST = "127.0.0.1";

export interface LocalMeshOptions {
  dir: string;
  state?: string;
  /** For the controller's health and metrics; any free port by default. */
  httpPort?: number;
  log: Logger;
}

export interface LocalMesh {
  state: string;
  controllerUrl: string;
  /** Lets the sidecars drain, then stops the controller. */
  close(): Promise<void>;
  /** Cuts the drains short. */
  hurry(): void;
}

export async function startLocalMesh({ httpPort = 0, ...options }: LocalMeshOptions): Promise<LocalMesh> {
  const { log } = options;
  await using parts = new AsyncDisposableStack();
  const store = await openFolderStore({ ...options, run: true });
  parts.defer(() => store.close());

  if (store.list(Workload).length === 0) log.warn(`${options.dir} has no Workload yet, so no sidecar runs`);

  const state = resolve(store.statePath);
  for (const folder of ["run", "log"]) await mkdir(join(state, folder), { recursive: true, mode: 0o700 });
  const trustFile = join(state, "run", "roots.pem");
  const serverName = `osm-controller.${store.controlPlaneNamespace}.svc`;
  const writeTrust = oneAtATime(async (text: string) => {
    if ((await readFile(trustFile, "utf8").catch(() => "")) !== text) await writeFileAtomically(trustFile, text);
  });
  const controller = await startController({
    store,
    log,
    replica: "local",
    proxies: { host: HOST, port: 0, serverName },
    http: { host: HOST, port: httpPort },
    publishers: [{ name: "the trust file", settleMs: 0, publish: (trust) => writeTrust(trust.trustFile) }],
  });
  parts.defer(() => controller.close());
  await writeTrust(controller.roots.trust().trustFile);

  const controllerUrl = `http://${HOST}:${controller.httpPort}`;
  let running = true;
  const writeRunFile = oneAtATime(async (): Promise<void> => {
    const run: RunFile = { version: 1, pid: process.pid, controllerUrl, workloads: sidecars.describe() };
    await (running
      ? writeFileAtomically(runFilePath(state), JSON.stringify(run))
      : rm(runFilePath(state), { force: true }));
  });
  const announce = (): Promise<void> =>
    writeRunFile(undefined).catch((error) => log.error(`cannot write ${runFilePath(state)}: ${messageOf(error)}`));
  const sidecars: LocalSidecars = new LocalSidecars(store, {
    controller: { host: HOST, port: controller.proxyPort, serverName },
    trustFile,
    state,
    log,
    issueToken: (workload) => store.issueToken(workload),
    onChange: announce,
  });
  parts.defer(async () => {
    await sidecars.close();
    running = false;
    await announce();
  });
  await announce();

  const started = parts.move();
  return { state, controllerUrl, close: () => started.disposeAsync(), hurry: () => sidecars.hurry() };
}

/** So that an earlier write can never land on top of a later one. */
function oneAtATime<T>(write: (value: T) => Promise<void>): (value: T) => Promise<void> {
  let last = Promise.resolve();
  return (value) => {
    last = last.catch(() => {}).then(() => write(value));
    return last;
  };
}
