import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import type { Command } from "commander";
import { parsePort } from "../port.ts";

const STOP_SIGNALS = ["SIGINT", "SIGTERM", "SIGHUP"];
/** One Ctrl-C arrives twice under a launcher or npx: from the terminal, and passed on. */
const SAME_SIGNAL_MS = 500;
/** A start that is waiting for an issuer must not hold up a stop. */
const START_GRACE_MS = 1000;

export function register(program: Command): void {
  program
    .command("local")
    .description("run a mesh on this machine, with a sidecar for each Workload in a folder of manifests")
    .argument("<dir>", "the folder of manifests; changes to it take effect live")
    .option("--state <dir>", "where roots, statuses and logs are kept (default: <dir>/.postern)")
    .option("--metrics-port <port>", "the controller's port for health and metrics (default: any free one)", parsePort)
    .addHelpText("after", `\nFor a first folder, see ${join(import.meta.dirname, "../../../README.md")}`)
    .action(async (dir: string, options: { state?: string; metricsPort?: number }) => {
      const [{ startLocalMesh }, { createLogger }] = await Promise.all([
        import("../local/mesh.ts"),
        import("../../shared/log.ts"),
      ]);
      const log = createLogger("controller");
      if (program.opts().verbose) log.level = "debug";
      // A reader that has gone must not take the mesh with it.
      for (const stream of [process.stdout, process.stderr]) stream.on("error", () => {});

      const stopping = new Promise<number>((resolve) => onStopSignal(() => resolve(performance.now())));
      const starting = startLocalMesh({ dir, state: options.state, httpPort: options.metricsPort, log });
      const mesh = await Promise.race([starting, stopping.then(() => sleep(START_GRACE_MS))]);
      if (!mesh) process.exit(0);
      console.log(`The mesh is running from ${dir}. Press Ctrl-C to stop it.`);
      console.log(`  access logs  ${mesh.state}/log\n  controller   ${mesh.controllerUrl}/metrics`);

      const stoppedAt = await stopping;
      onStopSignal(() => performance.now() - stoppedAt > SAME_SIGNAL_MS && mesh.hurry());
      log.info("stopping: the sidecars are draining; signal again to cut that short");
      await mesh.close();
      process.exit(0);
    });
}

function onStopSignal(listener: () => void): void {
  for (const signal of STOP_SIGNALS) process.on(signal, listener);
}
