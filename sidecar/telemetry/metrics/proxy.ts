// The state of the sidecar itself.
import type { ProxyConfig } from "../../../shared/protocol/config.ts";
import { VERSION } from "../../../shared/version.ts";
import type { SinkCounters } from "../sinks/sink.ts";
import type { ProxyStatus } from "../status.ts";
import { type Family, gauge } from "./exposition.ts";
import type { SeriesTable } from "./series.ts";

export function* proxyFamilies(config: ProxyConfig | undefined, status: ProxyStatus): Iterable<Family> {
  const { certificate, connected, disconnectedSince = performance.timeOrigin } = status;
  yield gauge("envoy_server_live", "1 while the proxy runs.", 1);
  if (config) {
    const services = [...new Set(config.inbound.flatMap((port) => port.services))].sort().join(",");
    yield gauge("postern_proxy_info", "Who this proxy is.", 1, {
      account: config.self.account,
      services,
      version: VERSION,
    });
  }
  yield gauge("postern_controller_connected", "1 while the stream to the controller is up.", Number(connected));
  const staleness = connected ? 0 : Math.max(0, Date.now() - disconnectedSince) / 1000;
  yield gauge("postern_config_staleness_seconds", "For how long the proxy has been without the controller.", staleness);
  if (certificate) {
    const { id, serial, rootId, notBefore, notAfter } = certificate;
    yield gauge("postern_certificate_info", "The certificate in use.", 1, { id, serial, root: rootId });
    yield gauge("postern_certificate_start_timestamp_seconds", "When it became valid.", notBefore / 1000);
    yield gauge("postern_certificate_expiry_timestamp_seconds", "When it expires.", notAfter / 1000);
  }
  const { user, system } = process.cpuUsage();
  yield { ...gauge("process_cpu_seconds_total", "User and system CPU time.", (user + system) / 1e6), type: "counter" };
  yield gauge("process_resident_memory_bytes", "Resident memory.", process.memoryUsage.rss());
  yield gauge("process_start_time_seconds", "When the process started.", Math.floor(performance.timeOrigin / 1000));
}

export function sinkFamilies(sinks: ReadonlyMap<string, SinkCounters>): Family[] {
  return [
    {
      name: "postern_access_log_records_total",
      type: "counter",
      help: "Access log records delivered.",
      samples: Array.from(sinks, ([sink, { sent }]) => ({ value: sent, labels: { sink } })),
    },
    {
      name: "postern_access_log_dropped_total",
      type: "counter",
      help: "Access log records lost.",
      samples: [...sinks].flatMap(([sink, { queueFull, sendFailed }]) => [
        { value: queueFull, labels: { sink, reason: "queue_full" } },
        { value: sendFailed, labels: { sink, reason: "send_failed" } },
      ]),
    },
  ];
}

export function overflowFamily(tables: Record<string, SeriesTable>): Family {
  return {
    name: "postern_series_overflow_total",
    type: "counter",
    help: "Requests and connections counted under the label value other, because a series cap was reached.",
    samples: Object.entries(tables).map(([table, { overflows }]) => ({ value: overflows, labels: { table } })),
  };
}
