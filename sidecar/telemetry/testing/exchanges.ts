// Records as the data path would leave them, with no sockets behind them.
import { createLogger } from "../../../shared/log.ts";
import type { ProxyConfig, ProxySelf, ServiceEndpoint } from "../../../shared/protocol/config.ts";
import { Exchange } from "../../exchange/exchange.ts";
import { ClusterCounters } from "../../exchange/observer.ts";
import { SinkCounters } from "../sinks/sink.ts";

export const self: ProxySelf = {
  namespace: "shop",
  pod: "web-1",
  kind: "Deployment",
  name: "web",
  uuid: "uuid-1",
  account: "shop/web",
  addresses: ["10.0.0.1"],
};

export function pod(name: string, owner = "api"): ServiceEndpoint {
  const where = { address: "10.0.0.2", port: 8080, targetPort: 8080, ready: true };
  return { namespace: "shop", pod: name, kind: "Deployment", name: owner, ...where };
}

export function configWith(telemetry: Partial<ProxyConfig["telemetry"]>, endpoints: ServiceEndpoint[] = []) {
  return {
    self,
    inbound: [],
    services: { "shop/api:80": { namespace: "shop", name: "api", port: 80, endpoints } },
    telemetry: { accessLogs: [], requestMetrics: true, ...telemetry },
  } as unknown as ProxyConfig;
}

export function headers(values: Record<string, string> = {}) {
  return { header: (name: string) => new Map(Object.entries(values)).get(name), byteLength: 100 };
}

export function request(values: Record<string, string> = {}, path = "/items?id=7") {
  return { ...headers(values), method: "GET", path, authority: "api.shop" };
}

export function clusterOf(counters = new ClusterCounters()) {
  return { name: "shop/api|8080", service: { namespace: "shop", name: "api", port: 80 }, counters };
}

export function endpointOf(spec = pod("api-1")) {
  return { address: "10.0.0.2:8080", dialOptions: { host: "10.0.0.2", port: 8080 }, spec };
}

/** An outbound request that took 12.5 ms and was answered 200. */
export function exchange(changes: object = {}): Exchange {
  const downstream = {
    id: 3,
    direction: "outbound",
    channel: {},
    remote: { host: "fd00::1", port: 40000 },
    local: { host: "10.96.0.9", port: 80 },
  };
  return Object.assign(new Exchange(downstream as never, "HTTP/1.1"), {
    request: request(),
    response: headers(),
    status: 200,
    startTime: Date.UTC(2022, 8, 8, 16, 41, 31, 933),
    startedAt: 100,
    requestReadAt: 101,
    attemptStartedAt: 102,
    responseStartedAt: 110,
    endedAt: 112.5,
    bytesReceived: 7,
    bytesSent: 1024,
    attempts: 1,
    cluster: clusterOf(),
    endpoint: endpointOf(),
    upstream: { channel: { socket: { localAddress: "10.0.0.1", localPort: 50000 } } },
    ...changes,
  });
}

export function sinkOptions() {
  const warnings: string[] = [];
  return {
    name: "test",
    counters: new SinkCounters(),
    log: createLogger("test", (line) => warnings.push(line)),
    warnings,
  };
}
