import { TRAFFIC_REPORT_PATH } from "../../shared/protocol/policy.ts";
import { VERSION } from "../../shared/version.ts";
import type { ControlStatus } from "../control/index.ts";
import type { SidecarProxy } from "../proxy.ts";
import type { Telemetry } from "../telemetry/index.ts";
import type { Cluster } from "../upstream/cluster.ts";
import { json, type Page, type Routes, text } from "./server.ts";

/** What the kubelet and Prometheus may read from outside the pod. */
export function publicRoutes(proxy: SidecarProxy, telemetry: Telemetry, control: ControlStatus): Routes {
  const ready = (): Page => {
    const { problem } = proxy;
    if (problem === undefined) return text("LIVE");
    return text(`not ready: ${problem}${control.error ? `; the controller: ${control.error}` : ""}`, 503);
  };
  const metrics = async (): Promise<Page> => ({
    type: "text/plain; version=0.0.4; charset=utf-8",
    body: await telemetry.scrape(),
  });
  return new Map<string, () => Page | Promise<Page>>([
    ["/ready", ready],
    ["/stats/prometheus", metrics],
  ]);
}

export function adminRoutes(proxy: SidecarProxy, control: ControlStatus, shared: Routes): Routes {
  const serverInfo = (): Page => {
    const { connected, lastContact, error } = control;
    const connections = { downstream: proxy.downstreams.size, upstream: proxy.links.size };
    return json({ version: VERSION, pid: process.pid, controller: { connected, lastContact, error }, connections });
  };
  return new Map([
    ...shared,
    ["/stats", shared.get("/stats/prometheus")!],
    ["/certs", () => json(proxy.identity.describe())],
    ["/config_dump", () => (proxy.config ? json(proxy.config) : text("there is no configuration yet", 503))],
    ["/clusters", () => json(proxy.outbound.clusters.map(describeCluster))],
    ["/server_info", serverInfo],
    [TRAFFIC_REPORT_PATH, () => json(proxy.inbound.traffic.report())],
  ]);
}

function describeCluster({ name, endpoints }: Cluster): unknown {
  return {
    name,
    endpoints: endpoints.map(({ address, account, spec, pending, links, ejectedUntil }) => ({
      address,
      pod: spec?.pod,
      account,
      ready: spec?.ready,
      ejected: ejectedUntil > performance.now(),
      pending,
      connections: links.size,
    })),
  };
}
