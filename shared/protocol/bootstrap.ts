// How a sidecar is started: all that it must know before it has heard from the controller.
import type { ProbeRoute } from "./pod.ts";

export const SIDECAR_NODE_FLAGS: readonly string[] = [
  // A small young generation keeps memory low, and its collections short.
  "--max-semi-space-size=2",
  // Handing such small collections to other threads costs more than doing them.
  "--single-threaded-gc",
  // V8 would let the old generation grow fourfold between collections.
  "--heap-growing-percent=30",
  // It would also let 8 MB of garbage gather there, however small the heap.
  "--memory-saver-mode",
  // One burst of requests would teach V8 to put every later request's objects straight into the old generation.
  "--no-allocation-site-pretenuring",
  // The controller of a local mesh has said so already, and the image always has the addon.
  "--disable-warning=POSTERN_NO_ADDON",
];

/** The environment variable that holds a `SidecarBootstrap` as JSON. */
export const BOOTSTRAP_VARIABLE = "POSTERN_SIDECAR";

export interface SidecarBootstrap {
  controller: { host: string; port: number; serverName: string };
  /** Both files are read again at each connection, since tokens and roots rotate. */
  tokenFile: string;
  trustFile: string;
  /** A writable file where the sidecar keeps the latest roots for its next start, since a mounted `trustFile` lags. */
  trustCacheFile?: string;
  /** Every admin route. Loopback only. */
  admin: { host: string; port: number };
  /** `/stats/prometheus` and `/ready` alone, for scrapers and the kubelet. */
  metrics?: { host: string; port: number };
  /** Where to serve the SPIFFE Workload API, for a workload that asked for it. */
  workloadApiSocket?: string;
  /** The pod's probes, as the injector rewrote them. */
  probes?: ProbeRoute[];
}
