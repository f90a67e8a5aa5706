// The OpenTelemetry Collector's configuration for tests, and what its debug exporter prints.

export function collectorConfig(endpoint: string, tls?: { cert_pem: string; key_pem: string }): string {
  return JSON.stringify({
    receivers: { otlp: { protocols: { grpc: { endpoint, tls } } } },
    exporters: { debug: { verbosity: "detailed", sampling_initial: 1_000_000, sampling_thereafter: 1 } },
    service: {
      telemetry: { metrics: { level: "none" }, logs: { sampling: { enabled: false } } },
      pipelines: { logs: { receivers: ["otlp"], exporters: ["debug"] } },
    },
  });
}

export function bodiesIn(output: string): string[] {
  return Array.from(output.matchAll(/^Body: Str\((.*)\)$/gm), ([, body]) => body!);
}
