// Turns what the data path reports into access logs and metrics.
import { tmpdir } from "node:os";
import { dirname } from "node:path";
import { fileURLToPath } from "node:url";
import type { Logger } from "../../shared/log.ts";
import type { ProxyConfig } from "../../shared/protocol/config.ts";
import type { Observer } from "../exchange/observer.ts";
import type { Lookup } from "../outbound/mesh-addresses.ts";
import { AccessLogs } from "./log/access-logs.ts";
import { ClusterMetrics, type ClusterSeries } from "./metrics/clusters.ts";
import { ConnectionMetrics } from "./metrics/connections.ts";
import { expose } from "./metrics/exposition.ts";
import { overflowFamily, proxyFamilies, sinkFamilies } from "./metrics/proxy.ts";
import { RequestMetrics } from "./metrics/requests.ts";
import { type OpenRoute, Routes } from "./sinks/route.ts";
import type { ProxyStatus } from "./status.ts";

const EXPIRY_INTERVAL_MS = 15_000;

export interface TelemetryOptions {
  log: Logger;
  /** The sidecar's own files. No access log may be written in their folders. */
  ownPaths: readonly string[];
  openRoute: OpenRoute;
  lookup: Lookup;
  status(): ProxyStatus;
}

export interface Telemetry extends Observer {
  configure(config: ProxyConfig): void;
  /** In Prometheus's text format. */
  scrape(): Promise<Buffer>;
  /** Sends the records that are waiting. A route must still work while it does. */
  close(deadlineMs: number): Promise<void>;
}

export function createTelemetry({ ownPaths, openRoute, lookup, ...options }: TelemetryOptions): Telemetry {
  const routes = new Routes(openRoute, lookup);
  const logs = new AccessLogs({ ...options, routes, forbiddenPaths: forbiddenPaths(ownPaths) });
  const requests = new RequestMetrics();
  const clusters = new ClusterMetrics();
  const connections = new ConnectionMetrics();
  let config: ProxyConfig | undefined;
  let countsRequests = false;
  let scraping: Promise<Buffer> | undefined;

  const expiry = setInterval(() => {
    const now = performance.now();
    requests.expire(now, config?.services ?? {});
    clusters.expire(now);
    connections.expire(now);
  }, EXPIRY_INTERVAL_MS).unref();

  return {
    configure(next) {
      config = next;
      routes.services = next.services;
      countsRequests = next.telemetry.requestMetrics;
      logs.configure(next);
    },

    finished(exchange) {
      const { downstream, status, refusal, cluster } = exchange;
      const series = cluster?.counters as ClusterSeries | undefined;
      if (status > 0) series?.answered(status, exchange.endedAt - exchange.startedAt);
      if (refusal) connections.refusal(downstream.direction, refusal.code);
      if (routes.carries(exchange)) return;
      if (!exchange.protocol) connections.tcpConnection(exchange);
      else if (downstream.direction === "inbound") connections.inboundRequest(exchange);
      else if (status > 0 && countsRequests) requests.record(exchange);
      logs.record(exchange);
    },

    handshake: (direction, group, result) => connections.handshake(direction, group ?? "none", result),
    holdCounters: (name) => clusters.hold(name),
    releaseCounters: (name) => clusters.release(name, performance.now()),

    scrape() {
      // Scrapes that overlap share one answer, so that many at once cost no more than one.
      scraping ??= expose([
        ...proxyFamilies(config, options.status()),
        ...(config && countsRequests ? requests.families(config.self) : []),
        ...clusters.families(),
        ...connections.families(),
        ...sinkFamilies(logs.counters),
        overflowFamily({ requests: requests.table, inbound: connections.inbound, tcp: connections.tcp }),
      ]).finally(() => {
        scraping = undefined;
      });
      return scraping;
    },

    close(deadlineMs) {
      clearInterval(expiry);
      return logs.close(deadlineMs);
    },
  };
}

function forbiddenPaths(ownPaths: readonly string[]): string[] {
  const installation = fileURLToPath(new URL("../../../", import.meta.url));
  const state = process.env.POSTERN_STATE_DIR;
  return [
    ...ownPaths.map((path) => (["/", "/tmp", tmpdir()].includes(dirname(path)) ? path : dirname(path))),
    ...(state ? [state] : []),
    installation,
    dirname(process.execPath),
    ...["/dev", "/etc", "/proc", "/sys", "/run/secrets", "/var/run/secrets"],
  ];
}
