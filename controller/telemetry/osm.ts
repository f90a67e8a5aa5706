// Telemetry: one policy wins for a workload, and nothing is merged.
import { parseFormat } from "../../shared/access-log/parse.ts";
import { ExtensionService } from "../../shared/api/extension-service.ts";
import { matchesSelector } from "../../shared/api/labels.ts";
import { parseStatusRange, type Telemetry } from "../../shared/api/telemetry.ts";
import { durationMs } from "../../shared/duration.ts";
import type { AccessLog, LogFilter, OtlpSink } from "../../shared/protocol/telemetry.ts";
import type { StoreReader } from "../store/store.ts";
import type { MeshWorkload } from "../store/workloads.ts";
import { sinkAddress } from "./sink-address.ts";

/** The policies that cover a workload, the winner first. `policies` must be in order of age. */
export function telemetriesFor(workload: MeshWorkload, policies: Telemetry[], controlPlane: string): Telemetry[] {
  const selects = ({ spec }: Telemetry): boolean => Object.keys(spec.selector ?? {}).length > 0;
  const own = policies.filter(({ metadata }) => metadata.namespace === workload.namespace);
  const meshWide = policies.filter(({ metadata }) => metadata.namespace === controlPlane);
  return [
    ...new Set([
      ...own.filter((policy) => selects(policy) && matchesSelector(policy.spec.selector!, workload.labels)),
      ...[...own, ...meshWide].filter((policy) => !selects(policy)),
    ]),
  ];
}

export interface CompiledTelemetry {
  logs: AccessLog[];
  /** Why the export that it asks for does not happen. */
  problem?: string;
}

export function compileTelemetry({ spec: { accessLog = {} } }: Telemetry, store: StoreReader): CompiledTelemetry {
  if (accessLog.disabled) return { logs: [] };
  const stdout: AccessLog = { sink: { type: "stdout" } };
  if (accessLog.format) stdout.format = parseFormat(accessLog.format);
  if (accessLog.filter) stdout.filter = compileFilter(accessLog.filter);
  if (!accessLog.openTelemetry) return { logs: [stdout] };

  const { extensionService, attributes = {} } = accessLog.openTelemetry;
  const { namespace, name } = extensionService;
  const collector = store.get(ExtensionService, namespace, name)?.spec;
  if (!collector || collector.protocol === "http1") {
    const fault = collector ? "has the protocol http1, but OTLP needs h2c" : "does not exist";
    return {
      logs: [stdout],
      problem: `ExtensionService ${namespace}/${name} ${fault}; logs go to standard output only`,
    };
  }
  const sink: OtlpSink = { type: "otlp", ...sinkAddress(collector.host, collector.port, namespace), attributes };
  if (collector.tls) sink.tls = collector.tls;
  return { logs: [stdout, { ...stdout, sink }] };
}

type WrittenFilter = NonNullable<NonNullable<Telemetry["spec"]["accessLog"]>["filter"]>;

function compileFilter({ status, minDuration, sampleRate }: WrittenFilter): LogFilter {
  return {
    statuses: status?.map((range) => parseStatusRange(range)!),
    minDurationMs: minDuration === undefined ? undefined : durationMs(minDuration),
    sampleRate,
  };
}
