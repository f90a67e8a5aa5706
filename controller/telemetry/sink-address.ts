import { parseServiceName } from "../../shared/api/workload.ts";
import { serviceKey } from "../../shared/protocol/config.ts";
import type { SinkAddress } from "../../shared/protocol/telemetry.ts";

/** Goes by the name alone. Whether there is such a Service, and whether it may be called, the proxy can see. */
export function sinkAddress(host: string, port: number, ownNamespace: string): SinkAddress {
  const named = parseServiceName(host.toLowerCase().replace(/\.$/, ""), ownNamespace);
  return named ? { host, port, service: serviceKey(named.namespace, named.name, port) } : { host, port };
}
