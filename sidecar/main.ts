// The sidecar process: connects to the controller, carries traffic, and drains when told to stop.
import { once } from "node:events";
import type { AddressInfo } from "node:net";
import { createLogger, messageOf } from "../shared/log.ts";
import { releaseMemoryAfterGrowth } from "../shared/memory.ts";
import { BOOTSTRAP_VARIABLE, type SidecarBootstrap } from "../shared/protocol/bootstrap.ts";
import type { ServiceKey } from "../shared/protocol/config.ts";
import { adminRoutes, publicRoutes } from "./admin/routes.ts";
import { serveAdmin } from "./admin/server.ts";
import { startControl } from "./control/index.ts";
import { channelServer, listen } from "./net/listen.ts";
import { SidecarProxy } from "./proxy.ts";
import { createTelemetry } from "./telemetry/index.ts";

const LOG_FLUSH_MS = 2000;
const MEMORY_STEP_MB = 1;
/** Diagnostics are dropped rather than queued without end for a reader that has stopped. */
const MAX_UNREAD_LOG_BYTES = 1024 * 1024;

const log = createLogger("sidecar", (line) => {
  if (process.stderr.writableLength < MAX_UNREAD_LOG_BYTES) process.stderr.write(line);
});
process.stderr.on("error", () => {});

async function run(bootstrap: SidecarBootstrap): Promise<void> {
  const { tokenFile, trustFile, trustCacheFile, workloadApiSocket, probes = [] } = bootstrap;
  const control = startControl({
    bootstrap,
    log,
    onConfig(config) {
      log.level = config.settings.logLevel;
      telemetry.configure(config);
      proxy.configure(config);
    },
  });
  const { identity, status } = control;
  const telemetry = createTelemetry({
    log,
    ownPaths: [tokenFile, trustFile, trustCacheFile, workloadApiSocket].filter((path) => path !== undefined),
    openRoute: (service) => openRoute(proxy, service),
    lookup: control.lookup,
    status: () => ({
      certificate: identity.describe().certificate,
      connected: status.connected,
      disconnectedSince: status.disconnectedSince,
    }),
  });
  const proxy = new SidecarProxy({ identity, observer: telemetry, lookup: control.lookup, log });

  const shared = publicRoutes(proxy, telemetry, status);
  await serveAdmin(bootstrap.admin, adminRoutes(proxy, status, shared));
  if (bootstrap.metrics) await serveAdmin(bootstrap.metrics, shared);
  if (probes.length > 0) await (await import("./probes/server.ts")).startProbes(probes, log);
  releaseMemoryAfterGrowth(MEMORY_STEP_MB);

  await stopRequested;
  await proxy.drain();
  await telemetry.close(LOG_FLUSH_MS);
  control.close();
}

/** A loopback port that leads to a Service, through which the log exporter reaches a collector in the mesh. */
async function openRoute(proxy: SidecarProxy, service: ServiceKey): Promise<{ port: number; close(): void }> {
  const host = "127.0.0.1";
  const server = channelServer((channel) => proxy.accept(channel, { direction: "outbound", host, port, service }));
  await listen(server, { host, port: 0 });
  const { port } = server.address() as AddressInfo;
  return { port, close: () => void server.close() };
}

// `postern local` holds the other end of a channel, which closes if it is killed. A second signal does not cut the drain.
const stopRequested = Promise.race(["SIGTERM", "SIGINT", "disconnect"].map((event) => once(process, event)));
for (const signal of ["SIGTERM", "SIGINT"]) process.on(signal, () => {});

try {
  const settings = process.env[BOOTSTRAP_VARIABLE];
  if (!settings) throw new Error(`${BOOTSTRAP_VARIABLE} is not set; the injector and \`postern local\` start sidecars`);
  await run(JSON.parse(settings));
  process.exit(0);
} catch (error) {
  log.level = "error";
  log.error(messageOf(error));
  process.exit(1);
}
