// The OpenTelemetry exporter and gRPC. They cost about 15 MB, so this file is imported only when a policy needs it.
import { subscribe } from "node:diagnostics_channel";
import type { ClientHttp2Stream } from "node:http2";
import { isIP } from "node:net";
import { checkServerIdentity } from "node:tls";
import { type ChannelCredentials, credentials } from "@grpc/grpc-js";
import { OTLPLogExporter } from "@opentelemetry/exporter-logs-otlp-grpc";
import type { ProxySelf } from "../../../shared/protocol/config.ts";
import type { OtlpSink } from "../../../shared/protocol/telemetry.ts";
import type { Collector } from "./otlp.ts";
import type { OtlpRecord } from "./otlp-batch.ts";
import { EXPORTER_AGENT, type Routes } from "./route.ts";

const EXPORT_TIMEOUT_MS = 5000;

type LogRecord = Parameters<OTLPLogExporter["export"]>[0][number];

// A closed stream lives until a full collection, and through gRPC's listeners so would its batch. Those batches would
// bring on such a collection every second.
subscribe("http2.client.stream.created", (message) => {
  const { stream } = message as { stream: ClientHttp2Stream };
  stream.once("close", () => setImmediate(() => stream.removeAllListeners()));
});

export async function connectCollector(sink: OtlpSink, self: ProxySelf, routes: Routes): Promise<Collector> {
  const route = await routes.to(sink);
  // gRPC sends the host as SNI, where an address is not allowed. The certificate is checked against the real name.
  const host = route.throughMesh && sink.tls ? "localhost" : isIP(route.host) === 6 ? `[${route.host}]` : route.host;
  const exporter = new OTLPLogExporter({
    // A scheme with no default port, or the exporter would drop `:80` and `:443` from the address.
    url: `grpc://${host}:${route.port}`,
    credentials: credentialsFor(sink),
    timeoutMillis: EXPORT_TIMEOUT_MS,
    userAgent: EXPORTER_AGENT,
  });

  const [namespace, serviceAccount] = self.account.split("/");
  const attributes = {
    log_name: `${sink.host}.${sink.port}`,
    zone_name: "",
    cluster_name: `${serviceAccount}.${namespace}`,
    node_name: self.uuid,
  };
  // The serialiser reads only the attributes, so the SDK's own Resource need not be loaded.
  const resource = { attributes } as unknown as LogRecord["resource"];
  const instrumentationScope = { name: "" };

  function logRecord({ body, epochMs, traceparent }: OtlpRecord): LogRecord {
    const hrTime: [number, number] = [Math.floor(epochMs / 1000), (epochMs % 1000) * 1e6];
    return {
      hrTime,
      hrTimeObserved: hrTime,
      body,
      resource,
      instrumentationScope,
      attributes: sink.attributes,
      droppedAttributesCount: 0,
      spanContext: traceparent === undefined ? undefined : spanContext(traceparent),
    };
  }

  return {
    export(records) {
      // No closure here may hold the records: they would outlive the call, and so reach the old generation.
      const { promise, resolve, reject } = Promise.withResolvers<void>();
      exporter.export(records.map(logRecord), ({ error }) => (error ? reject(error) : resolve()));
      return promise;
    },
    close() {
      route.close();
      exporter.shutdown().catch(() => {});
    },
  };
}

function spanContext(traceparent: string): LogRecord["spanContext"] {
  return {
    traceId: traceparent.slice(3, 35),
    spanId: traceparent.slice(36, 52),
    traceFlags: Number.parseInt(traceparent.slice(53), 16),
  };
}

function credentialsFor({ tls, host }: OtlpSink): ChannelCredentials {
  if (!tls) return credentials.createInsecure();
  return credentials.createSsl(tls.ca ? Buffer.from(tls.ca) : null, null, null, {
    checkServerIdentity: (_, certificate) => checkServerIdentity(tls.serverName ?? host, certificate),
  });
}
