// The parts of a ProxyConfig that come from the workload itself and the MeshConfig.
import { type MeshSettings, tls13Suites } from "../../shared/api/mesh-config.ts";
import { parseHostPort, parseServiceName } from "../../shared/api/workload.ts";
import { type Listener, type ProxySelf, type ProxySettings, serviceKey } from "../../shared/protocol/config.ts";
import { POD_PORTS } from "../../shared/protocol/pod.ts";
import type { MeshWorkload } from "../store/workloads.ts";
import { timeoutMs } from "./rules.ts";
import { defined } from "./sharing.ts";

const POD_LISTENERS: Listener[] = [
  { direction: "inbound", host: "::", port: POD_PORTS.inbound },
  { direction: "outbound", host: "127.0.0.1", port: POD_PORTS.outbound },
  { direction: "outbound", host: "::1", port: POD_PORTS.outbound },
];

export function proxySelf({ namespace, pod, kind, name, uuid, account, addresses }: MeshWorkload): ProxySelf {
  return { namespace, pod, kind, name, uuid, account, addresses };
}

export function proxySettings({ sidecar }: MeshSettings, { addresses }: MeshWorkload): ProxySettings {
  const { handshakeTimeout, headTimeout, drainTimeout, ...counts } = sidecar.limits;
  const ms = (timeout: string | undefined): number | undefined => (timeout ? timeoutMs(timeout) : undefined);
  return {
    logLevel: sidecar.logLevel,
    appHost: (sidecar.localProxyMode === "PodIP" && addresses[0]) || "127.0.0.1",
    cipherSuites: tls13Suites(sidecar.cipherSuites),
    groups: sidecar.ecdhCurves,
    limits: defined({
      ...counts,
      handshakeTimeoutMs: ms(handshakeTimeout),
      headTimeoutMs: ms(headTimeout),
      drainTimeoutMs: ms(drainTimeout),
    }),
  };
}

export function listenersOf({ local, namespace }: MeshWorkload): Listener[] {
  if (!local) return POD_LISTENERS;
  const inbound = local.inbound.map(
    ({ listen, targetPort }): Listener => ({ direction: "inbound", ...parseHostPort(listen)!, targetPort }),
  );
  const outbound = local.outbound.map(({ listen, service, address, port }): Listener => {
    const named = service && parseServiceName(service, namespace);
    const to = named
      ? { service: serviceKey(named.namespace, named.name, port) }
      : { destination: { address: address!, port } };
    return { direction: "outbound", ...parseHostPort(listen)!, ...to };
  });
  return [...inbound, ...outbound];
}
