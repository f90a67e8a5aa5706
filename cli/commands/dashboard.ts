import { spawn } from "node:child_process";
import { once } from "node:events";
import type { Command } from "commander";
import type { StoreReader } from "../../controller/store/store.ts";
import { parsePort } from "../port.ts";
import { type StoreOptions, withStore, withStoreOptions } from "../store.ts";

interface Options extends StoreOptions {
  namespace?: string;
  localPort: number;
  openBrowser: boolean;
}

export function register(program: Command): void {
  withStoreOptions(program.command("dashboard"))
    .description("open a live, read-only page of the mesh's services, certificates and roots")
    .option("-n, --namespace <names>", "only the proxies of these namespaces, separated by commas")
    .option("-p, --local-port <port>", "the port on 127.0.0.1; 0 picks a free one", parsePort, 3000)
    .option("-b, --open-browser [bool]", "false only prints the address", (value) => !/^=?false$/i.test(value), true)
    .action((options: Options, command: Command) => withStore(command, (store) => serve(store, options, command)));
}

async function serve(store: StoreReader, options: Options, command: Command): Promise<void> {
  const { getFromSidecar, runningMesh } = await import("../sidecar-admin.ts");
  const { meshSource } = await import("../dashboard/source.ts");
  const { observeMesh } = await import("../dashboard/snapshot.ts");
  const { dashboardServer } = await import("../dashboard/server.ts");
  if (options.local) runningMesh(options);
  const source = meshSource(store, {
    title: options.local ? "local mesh" : `the mesh in ${store.controlPlaneNamespace}`,
    namespaces: options.namespace?.split(",").map((name) => name.trim()),
    getFromSidecar: (proxy, path) => getFromSidecar(command, proxy, path),
  });
  const server = dashboardServer(observeMesh(source));
  const url = await server.listen({ host: "127.0.0.1", port: options.localPort }).catch((error) => {
    if (error.code !== "EADDRINUSE") throw error;
    throw new Error(`port ${options.localPort} is already in use; choose another with --local-port`);
  });
  const stopped = Promise.race([once(process, "SIGINT"), once(process, "SIGTERM")]);
  console.log(`The dashboard is at ${url}/ (Ctrl-C stops it)`);
  if (options.openBrowser && process.stdout.isTTY) openBrowser(url);
  await stopped;
  await server.close();
}

/** The address has been printed, so a machine with no browser loses nothing. */
function openBrowser(url: string): void {
  const opener = process.platform === "darwin" ? "open" : "xdg-open";
  spawn(opener, [url], { stdio: "ignore", detached: true })
    .on("error", () => {})
    .unref();
}
