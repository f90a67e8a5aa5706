// Keeps each workload's TelemetryConfig, and each log policy's status, in step with the store.
import { Namespace, Service } from "../../shared/api/core.ts";
import { ExtensionService } from "../../shared/api/extension-service.ts";
import { type Kind, keyOf } from "../../shared/api/kind.ts";
import { MeshAccessLog } from "../../shared/api/mesh-access-log.ts";
import { MeshConfig } from "../../shared/api/mesh-config.ts";
import { Telemetry } from "../../shared/api/telemetry.ts";
import { type Logger, messageOf } from "../../shared/log.ts";
import type { TelemetryConfig } from "../../shared/protocol/telemetry.ts";
import { reportStatus } from "../store/status.ts";
import type { Store } from "../store/store.ts";
import { listWorkloads, type MeshWorkload, subscribeToWorkloads } from "../store/workloads.ts";
import { LogPolicies, type LogPolicy, type Verdict } from "./policies.ts";

/** Pods come and go in bursts, and each burst should cost one status write. */
const STATUS_DELAY_MS = 500;
/** Makes up for writes that failed. */
const STATUS_RECHECK_MS = 30_000;

export interface TelemetryPolicies {
  /** The same object for as long as the result is the same. */
  configFor(workload: MeshWorkload): TelemetryConfig;
  close(): void;
}

export interface TelemetryOptions {
  store: Store;
  log: Logger;
  meshName?: string;
  /** `configFor` may now answer differently for a workload that has not itself changed. */
  onChange(): void;
}

export function watchTelemetry({ store, log, meshName = "osm", onChange }: TelemetryOptions): TelemetryPolicies {
  let current: LogPolicies | undefined;
  let usesServices = false;
  const policies = (): LogPolicies => {
    current ??= new LogPolicies(store, meshName);
    usesServices = current.usesServices;
    return current;
  };
  const interned = internByContent<TelemetryConfig>();

  let timer: NodeJS.Timeout | undefined;
  let closed = false;
  let writing = Promise.resolve();
  const reportSoon = (): void => {
    timer ??= setTimeout(() => {
      writing = writing.then(writeStatuses);
    }, STATUS_DELAY_MS).unref();
  };
  const recheck = setInterval(reportSoon, STATUS_RECHECK_MS).unref();

  async function writeStatuses(): Promise<void> {
    timer = undefined;
    if (closed || !store.isLeader() || store.list(Telemetry).length + store.list(MeshAccessLog).length === 0) return;
    const proxies = listWorkloads(store).filter((one) => one.meshed && one.live && store.monitors(one.namespace));
    for (const verdict of policies().verdicts(proxies)) {
      await writeStatus(store, verdict).catch((error) => {
        const { policy } = verdict;
        log.debug("could not write a status", { kind: policy.kind, name: keyOf(policy), error: messageOf(error) });
      });
    }
  }

  const changed = (): void => {
    current = undefined;
    reportSoon();
    onChange();
  };
  const kinds: Kind[] = [Telemetry, MeshAccessLog, ExtensionService, MeshConfig];
  const stops = [
    ...kinds.map((kind) => store.subscribe(kind, changed)),
    store.subscribe(Service, () => usesServices && changed()),
    store.subscribe(Namespace, reportSoon),
    subscribeToWorkloads(store, reportSoon),
    store.onLeadership(reportSoon),
  ];
  reportSoon();

  return {
    configFor: (workload) => interned(policies().configFor(workload)),
    close() {
      closed = true;
      clearTimeout(timer);
      clearInterval(recheck);
      for (const stop of stops) stop();
    },
  };
}

function writeStatus(store: Store, { policy, proxies, state, reason }: Verdict): Promise<void> {
  const kind = (policy.kind === Telemetry.kind ? Telemetry : MeshAccessLog) as Kind<LogPolicy>;
  return reportStatus(store, kind, policy, { currentStatus: state, reason, proxies }, [
    {
      type: "Ready",
      status: state === "error" ? "False" : "True",
      reason: { committed: "Applied", unused: "NoProxies", error: "CollectorUnusable" }[state],
      message: reason,
    },
  ]);
}

/** Gives equal values one identity, for as long as anything else holds on to it. */
function internByContent<T extends object>(): (value: T) => T {
  const byContent = new Map<string, WeakRef<T>>();
  const byIdentity = new WeakMap<T, T>();
  const collected = new FinalizationRegistry<string>((content) => {
    if (!byContent.get(content)?.deref()) byContent.delete(content);
  });
  return (value) => {
    let first = byIdentity.get(value);
    if (first) return first;
    const content = JSON.stringify(value);
    first = byContent.get(content)?.deref();
    if (!first) {
      first = value;
      byContent.set(content, new WeakRef(value));
      collected.register(value, content);
    }
    byIdentity.set(value, first);
    return first;
  };
}
