// Puts the controller together over a store. From here on, a cluster and a local mesh are the same.
import { Registry } from "prom-client";
import type { ManifestOf } from "../shared/api/kind.ts";
import { MESH_CONFIG_NAME, MeshConfig } from "../shared/api/mesh-config.ts";
import type { Logger, LogLevel } from "../shared/log.ts";
import { reportPolicyStatuses } from "./config/statuses.ts";
import { LiveViews, type Views } from "./config/views.ts";
import { countingErrors, createControllerMetrics } from "./metrics.ts";
import { startProxyServer } from "./proxies/index.ts";
import { type Roots, type RootsOptions, startRoots } from "./roots/index.ts";
import { startHealthServer } from "./server.ts";
import { meshSettings, type Store } from "./store/store.ts";
import { watchTelemetry } from "./telemetry/index.ts";

export interface ControllerOptions extends Omit<RootsOptions, "registry"> {
  /** Where sidecars connect, and the name that they expect there. */
  proxies: { host: string; port: number; serverName: string };
  /** Health and metrics. */
  http: { host: string; port: number };
  /** The spec of the MeshConfig that is made when there is none. */
  defaultSettings?: ManifestOf<typeof MeshConfig>["spec"];
  meshName?: string;
}

export interface Controller {
  roots: Roots;
  views: Views;
  registry: Registry;
  proxyPort: number;
  httpPort: number;
  /** Leaves the store open. */
  close(): Promise<void>;
}

export async function startController(options: ControllerOptions): Promise<Controller> {
  const { store, meshName } = options;
  const registry = new Registry();
  const log = countingErrors(options.log, registry);
  await using parts = new AsyncDisposableStack();
  const own = <T extends { close(): unknown }>(part: T): T => parts.adopt(part, async () => void (await part.close()));

  // Health comes first, so that a controller that is waiting for its issuer is seen to be alive.
  let ready = false;
  const whyNotReady = (): string | undefined => (ready ? undefined : "waiting for the mesh's root");
  const http = own(await startHealthServer({ ...options.http, registry, whyNotReady }));

  const metadata = { namespace: store.controlPlaneNamespace, name: MESH_CONFIG_NAME };
  await store.createIfAbsent(MeshConfig, { metadata, spec: options.defaultSettings ?? {} });
  parts.defer(followLogLevel(store, options.log));

  const telemetry = own(watchTelemetry({ store, log, meshName, onChange: () => views.changed() }));
  const metrics = own(createControllerMetrics(registry, store, () => views.queued));
  const views: LiveViews = own(
    new LiveViews({ store, log, telemetryFor: telemetry.configFor, onBatch: metrics.batchDone }),
  );
  parts.defer(reportPolicyStatuses(store, views.compiler.endpoints, log));

  const roots = own(await startRoots({ ...options, registry, log }));
  const proxies = own(await startProxyServer({ ...options.proxies, roots, store, views, registry, log }));
  ready = true;

  const started = parts.move();
  return { roots, views, registry, proxyPort: proxies.port, httpPort: http.port, close: () => started.disposeAsync() };
}

function followLogLevel(store: Store, log: Logger): () => void {
  const levels: Record<string, LogLevel> = { fatal: "critical", panic: "critical", disabled: "off" };
  // --verbose wins.
  if (log.level === "debug") return () => {};
  const apply = (): void => {
    const { osmLogLevel } = meshSettings(store).observability;
    log.level = levels[osmLogLevel] ?? (osmLogLevel as LogLevel);
  };
  apply();
  return store.subscribe(MeshConfig, apply);
}
