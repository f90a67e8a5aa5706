// OSM's names. Its per-proxy labels are left out: they would make a series for every pod that ever ran.
import { Counter, Gauge, Histogram, type Registry } from "prom-client";

const BUCKETS = [0.1, 0.25, 0.5, 1, 2.5, 5, 10, 20, 40, 90];

export interface ProxyMetrics {
  connected: Gauge;
  reconnects: Counter;
  overLimit: Counter;
  refused: Counter<"code">;
  requests: Counter<"type">;
  applied: Counter<"type">;
  failed: Counter<"type">;
  updateTime: Histogram<"resource_type" | "success">;
  issued: Counter;
  denied: Counter<"code">;
  issueTime: Histogram;
}

export function createProxyMetrics(registry: Registry): ProxyMetrics {
  const registers = [registry];
  const counter = <Label extends string>(name: string, help: string, ...labelNames: Label[]): Counter<Label> =>
    new Counter({ name, help, labelNames, registers });
  const histogram = <Label extends string>(name: string, help: string, ...labelNames: Label[]): Histogram<Label> =>
    new Histogram({ name, help, labelNames, buckets: BUCKETS, registers });
  const metrics = {
    connected: new Gauge({ name: "osm_proxy_connect_count", help: "Proxies connected to this replica.", registers }),
    reconnects: counter("osm_proxy_reconnect_count", "Proxies that connected again."),
    overLimit: counter("osm_proxy_max_connections_rejected", "Proxies turned away by maxDataPlaneConnections."),
    refused: counter("postern_proxy_refused_total", "Streams that the controller ended for a fault.", "code"),
    requests: counter("osm_proxy_xds_request_count", "Messages from proxies.", "type"),
    applied: counter("osm_proxy_response_send_success_count", "Updates that a proxy applied.", "type"),
    failed: counter("osm_proxy_response_send_error_count", "Updates that a proxy could not apply.", "type"),
    updateTime: histogram(
      "osm_proxy_config_update_time",
      "Seconds from a change of configuration to a proxy's acknowledgement.",
      "resource_type",
      "success",
    ),
    issued: counter("osm_cert_issued_count", "Certificates issued to proxies."),
    denied: counter("postern_cert_denied_total", "Requests for a certificate that were not granted.", "code"),
    issueTime: histogram("osm_cert_issued_time", "Seconds taken to issue a certificate."),
  };
  metrics.failed.inc({ type: "config" }, 0);
  return metrics;
}
