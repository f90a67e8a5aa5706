// How a command reaches a mesh's resources: in a folder with --local, and otherwise in the cluster.
import type { Command } from "commander";
import type { Store } from "../controller/store/store.ts";

export interface StoreOptions {
  local?: string;
  state?: string;
}

export function withStoreOptions(command: Command): Command {
  return command
    .option("--local <dir>", "use the local mesh in this folder, and not a cluster")
    .option("--state <dir>", "with --local: its state directory (default: <dir>/.postern)");
}

export async function withStore<T>(command: Command, use: (store: Store) => T | Promise<T>): Promise<T> {
  const store = await openStore(command);
  try {
    return await use(store);
  } finally {
    await store.close();
  }
}

async function openStore(command: Command): Promise<Store> {
  const { local, state, verbose } = command.optsWithGlobals<StoreOptions & { verbose?: boolean }>();
  if (local === undefined) {
    if (state !== undefined) throw new Error("--state needs --local");
    return (await import("./cluster/connect.ts")).openClusterStore(command);
  }
  const [{ openFolderStore }, { createLogger }] = await Promise.all([
    import("../controller/store/folder/index.ts"),
    import("../shared/log.ts"),
  ]);
  const log = createLogger("cli");
  log.level = verbose ? "debug" : "error";
  const store = await openFolderStore({ dir: local, state, log });
  // A broken file must not stand in the way of a revocation.
  for (const error of store.errors) console.error(`warning: ${error}`);
  return store;
}
