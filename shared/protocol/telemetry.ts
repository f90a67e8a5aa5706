// Where one proxy's access logs go, and in what shape. Telemetry and MeshAccessLog both compile to this.
import type { ServiceKey } from "./config.ts";

export interface TelemetryConfig {
  /** Each gets its own copy of a record. None means that logs are off. */
  accessLogs: AccessLog[];
  /** Whether the two `osm_request_*` metrics are kept. */
  requestMetrics: boolean;
  /** What Kuma's operators call the mesh and this workload. */
  kuma?: { mesh: string; service: string };
}

export interface AccessLog {
  sink: LogSink;
  /** OSM's JSON object when absent. */
  format?: LogFormat;
  /** For what is not HTTP; `format` when absent. */
  tcpFormat?: LogFormat;
  /** Both directions when absent. */
  direction?: "inbound" | "outbound";
  to?: Destination;
  exceptTo?: Destination[];
  filter?: LogFilter;
}

/** A Service. What is left out matches anything. */
export interface Destination {
  namespace?: string;
  name: string;
  port?: number;
}

export function isDestination({ namespace, name, port }: Destination, service: Destination): boolean {
  return (
    name === service.name &&
    (namespace === undefined || namespace === service.namespace) &&
    (port === undefined || port === service.port)
  );
}

/** As Kuma names a Service on Kubernetes. */
export function kumaServiceName({ namespace, name, port }: Destination): string {
  return `${name}_${namespace}_svc${port === undefined ? "" : `_${port}`}`;
}

export type JsonTemplate = string | number | boolean | null | JsonTemplate[] | { [key: string]: JsonTemplate };

/** In typed JSON, a value that is one operator keeps its type, and is null when missing. Otherwise all are strings. */
export type LogFormat = { text: string } | { json: { [key: string]: JsonTemplate }; typed: boolean };

/** A record passes if it has one of the statuses or lasted that long. `sampleRate` then thins what passed. */
export interface LogFilter {
  statuses?: { from: number; to: number }[];
  minDurationMs?: number;
  sampleRate?: number;
}

export interface SinkAddress {
  host: string;
  port: number;
  /** Set when the host names a Service. A proxy that may call it goes there through the mesh. */
  service?: ServiceKey;
}

export interface OtlpSink extends SinkAddress {
  type: "otlp";
  attributes: Record<string, string>;
  /** Plaintext h2c when absent. With no `ca`, the system's roots are trusted. */
  tls?: { ca?: string; serverName?: string };
}

export type LogSink = { type: "stdout" } | { type: "file"; path: string } | ({ type: "tcp" } & SinkAddress) | OtlpSink;

/** What a proxy does when no policy applies. */
export const DEFAULT_TELEMETRY: TelemetryConfig = { accessLogs: [{ sink: { type: "stdout" } }], requestMetrics: true };
