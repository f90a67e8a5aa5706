// The log policies of one moment, and what they mean for each workload.
import { byAge, keyOf } from "../../shared/api/kind.ts";
import { MeshAccessLog } from "../../shared/api/mesh-access-log.ts";
import { Telemetry } from "../../shared/api/telemetry.ts";
import { DEFAULT_TELEMETRY, type TelemetryConfig } from "../../shared/protocol/telemetry.ts";
import { meshSettings, type StoreReader } from "../store/store.ts";
import type { MeshWorkload } from "../store/workloads.ts";
import {
  compileMeshAccessLogs,
  covers,
  inOverrideOrder,
  isMeshWide,
  KUMA_MESH_LABEL,
  kumaNameOf,
  servicesOf,
} from "./kuma.ts";
import { type CompiledTelemetry, compileTelemetry, telemetriesFor } from "./osm.ts";

export type LogPolicy = Telemetry | MeshAccessLog;

export interface Verdict {
  policy: LogPolicy;
  proxies: number;
  state: "committed" | "unused" | "error";
  reason: string;
}

interface Resolution {
  config: TelemetryConfig;
  /** The winner first. */
  telemetries: Telemetry[];
  meshAccessLogs: MeshAccessLog[];
}

export class LogPolicies {
  /** Whether any result rests on which Services select a workload. */
  readonly usesServices: boolean;
  readonly #store: StoreReader;
  readonly #meshName: string;
  readonly #telemetries: Telemetry[];
  readonly #compiled: Map<Telemetry, CompiledTelemetry>;
  readonly #meshAccessLogs: MeshAccessLog[];
  readonly #resolved = new WeakMap<MeshWorkload, Resolution>();

  constructor(store: StoreReader, meshName: string) {
    this.#store = store;
    this.#meshName = meshName;
    this.#telemetries = store.list(Telemetry).toSorted(byAge);
    this.#compiled = new Map(this.#telemetries.map((policy) => [policy, compileTelemetry(policy, store)]));
    this.#meshAccessLogs = inOverrideOrder([...store.list(MeshAccessLog)], store);
    this.usesServices =
      this.#meshAccessLogs.length > 0 ||
      this.#telemetries.some(({ spec }) => spec.accessLog?.format?.includes("KUMA_"));
  }

  configFor(workload: MeshWorkload): TelemetryConfig {
    return this.#resolve(workload).config;
  }

  verdicts(workloads: MeshWorkload[]): Verdict[] {
    const counts = new Map<LogPolicy, number>();
    const beatenBy = new Map<LogPolicy, Telemetry>();
    for (const workload of workloads) {
      const { telemetries, meshAccessLogs } = this.#resolve(workload);
      for (const policy of [...telemetries.slice(0, 1), ...meshAccessLogs]) {
        counts.set(policy, (counts.get(policy) ?? 0) + 1);
      }
      for (const loser of telemetries.slice(1)) if (!beatenBy.has(loser)) beatenBy.set(loser, telemetries[0]!);
    }
    return [...this.#telemetries, ...this.#meshAccessLogs].map((policy) => {
      const proxies = counts.get(policy) ?? 0;
      const problem = this.#compiled.get(policy as Telemetry)?.problem;
      if (problem) return { policy, proxies, state: "error", reason: problem };
      if (proxies === 0)
        return { policy, proxies, state: "unused", reason: this.#whyUnused(policy, beatenBy.get(policy)) };
      return {
        policy,
        proxies,
        state: "committed",
        reason: `applies to ${proxies} ${proxies > 1 ? "proxies" : "proxy"}`,
      };
    });
  }

  #resolve(workload: MeshWorkload): Resolution {
    const known = this.#resolved.get(workload);
    if (known) return known;
    const store = this.#store;
    const services = this.usesServices ? servicesOf(workload, store) : [];
    const telemetries = telemetriesFor(workload, this.#telemetries, store.controlPlaneNamespace);
    const meshAccessLogs = this.#meshAccessLogs.filter(
      (policy) =>
        (isMeshWide(policy, store) || policy.metadata.namespace === workload.namespace) &&
        this.#isOurs(policy) &&
        covers(policy, workload, services),
    );
    const config: TelemetryConfig = {
      accessLogs: [
        ...(this.#compiled.get(telemetries[0]!)?.logs ?? DEFAULT_TELEMETRY.accessLogs),
        ...compileMeshAccessLogs(meshAccessLogs),
      ],
      requestMetrics: meshSettings(store).featureFlags.enableWASMStats,
    };
    if (this.usesServices) {
      const mesh = meshAccessLogs.length > 0 ? meshOf(meshAccessLogs.at(-1)!) : this.#meshName;
      config.kuma = { mesh, service: kumaNameOf(workload, services) };
    }
    const resolution = { config, telemetries, meshAccessLogs };
    this.#resolved.set(workload, resolution);
    return resolution;
  }

  #isOurs(policy: LogPolicy): boolean {
    return policy.kind !== MeshAccessLog.kind || ["default", this.#meshName].includes(meshOf(policy));
  }

  #whyUnused(policy: LogPolicy, winner: Telemetry | undefined): string {
    const { namespace } = policy.metadata;
    if (winner) return `a more specific or older policy wins for every pod, such as Telemetry ${keyOf(winner)}`;
    if (!this.#isOurs(policy))
      return `its ${KUMA_MESH_LABEL} label names another mesh; use default or ${this.#meshName}`;
    const isKuma = "targetRef" in policy.spec;
    const meshWide = isKuma
      ? isMeshWide(policy as MeshAccessLog, this.#store)
      : namespace === this.#store.controlPlaneNamespace;
    if (!meshWide && !this.#store.monitors(namespace)) return `the namespace ${namespace} is not in the mesh`;
    if ("targetRef" in policy.spec) return "its targetRef matches no pod that has a sidecar";
    if (Object.keys(policy.spec.selector ?? {}).length > 0) {
      return `its selector matches no pod in ${namespace} that has a sidecar`;
    }
    return `no pod in ${meshWide ? "the mesh" : namespace} has a sidecar`;
  }
}

function meshOf({ metadata }: LogPolicy): string {
  return metadata.labels[KUMA_MESH_LABEL] ?? "default";
}
