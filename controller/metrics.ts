// The controller's own series, under OSM's names. Roots, proxies and admission add theirs to the same registry.
import { Counter, collectDefaultMetrics, Gauge, type Registry } from "prom-client";
import { Namespace } from "../shared/api/core.ts";
import { CLUSTER_KINDS, LOCAL_KINDS } from "../shared/api/kinds.ts";
import type { LogFields, Logger } from "../shared/log.ts";
import { VERSION } from "../shared/version.ts";
import { meshSettings, type Store } from "./store/store.ts";
import { listWorkloads } from "./store/workloads.ts";

export interface ControllerMetrics {
  /** Views were brought up to date. */
  batchDone(): void;
  close(): void;
}

export function createControllerMetrics(registry: Registry, store: Store, queued: () => number): ControllerMetrics {
  const registers = [registry];
  const gauge = (name: string, help: string, read: () => number): Gauge =>
    new Gauge({
      name,
      help,
      registers,
      collect() {
        this.set(read());
      },
    });
  collectDefaultMetrics({ register: registry });
  gauge("osm_events_queued", "Changes that views do not show yet", queued);
  gauge("osm_resource_namespace_count", "Namespaces in the mesh", () => countNamespaces(store));
  gauge("postern_controller_leader", "1 while this replica leads", () => Number(store.isLeader()));
  new Gauge({ name: "osm_version_info", help: "The controller's release", labelNames: ["version"], registers }).set(
    { version: VERSION },
    1,
  );
  new Gauge({
    name: "osm_feature_flag_enabled",
    help: "The feature flags that the MeshConfig sets",
    labelNames: ["feature_flag"],
    registers,
    collect() {
      this.reset();
      for (const [flag, on] of Object.entries(meshSettings(store).featureFlags))
        this.set({ feature_flag: flag }, Number(on));
    },
  });

  const batches = new Counter({
    name: "osm_proxy_broadcast_event_count",
    help: "Times that views were brought up to date",
    registers,
  });
  const events = new Counter({
    name: "osm_k8s_api_event_count",
    help: "Changes to resources",
    labelNames: ["type", "namespace"],
    registers,
  });
  const reconciled = new Counter({
    name: "osm_reconciliation_total",
    help: "Changes taken in, by kind",
    labelNames: ["kind"],
    registers,
  });
  const stops = [...new Set([...CLUSTER_KINDS, ...LOCAL_KINDS])].map((kind) =>
    store.subscribe(kind, ({ namespace, name, before, after }) => {
      const type = `${kind.kind.toLowerCase()}-${before && after ? "updated" : after ? "added" : "deleted"}`;
      // Namespaces come and go, and each would leave its series behind.
      events.inc({ type, namespace: namespace && store.monitors(namespace) ? namespace : "" });
      reconciled.inc({ kind: kind.kind });
      if (kind === Namespace && !after) void forgetNamespace(events, name);
    }),
  );
  return {
    batchDone: () => batches.inc(),
    close() {
      for (const stop of stops) stop();
    },
  };
}

/** A logger that also counts its errors, by their `code` field. */
export function countingErrors(log: Logger, registry: Registry): Logger {
  const errors = new Counter({
    name: "osm_error_err_code_count",
    help: "Errors logged",
    labelNames: ["err_code"],
    registers: [registry],
  });
  errors.inc({ err_code: "other" }, 0);
  return Object.assign(Object.create(log), {
    error(message: string, fields?: LogFields): void {
      errors.inc({ err_code: String(fields?.code ?? "other") });
      log.error(message, fields);
    },
  });
}

async function forgetNamespace(events: Counter<"type" | "namespace">, namespace: string): Promise<void> {
  for (const { labels } of (await events.get()).values) if (labels.namespace === namespace) events.remove(labels);
}

/** On a local mesh, a namespace exists as soon as something is in it. */
function countNamespaces(store: Store): number {
  const names = [
    ...store.list(Namespace).map(({ metadata }) => metadata.name),
    ...listWorkloads(store).map(({ namespace }) => namespace),
  ];
  return [...new Set(names)].filter((name) => store.monitors(name)).length;
}
