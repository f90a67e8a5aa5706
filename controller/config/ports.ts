import type { Service } from "../../shared/api/core.ts";
import { matchesSelector } from "../../shared/api/labels.ts";
import type { PortProtocol } from "../../shared/protocol/config.ts";
import type { MeshWorkload } from "../store/workloads.ts";

export type ServicePort = Service["spec"]["ports"][number];

const HTTP_PROTOCOLS = ["http", "http2", "h2c", "grpc", "kubernetes.io/h2c", "kubernetes.io/ws"];

export function meshPorts({ spec }: Service): ServicePort[] {
  return spec.type === "ExternalName" ? [] : spec.ports.filter(({ protocol }) => protocol === "TCP");
}

/** Whatever is declared and is not plain HTTP, such as `https` or `mysql`, is carried as it is. */
export function protocolOf({ appProtocol, name }: ServicePort): PortProtocol {
  if (appProtocol) return HTTP_PROTOCOLS.includes(appProtocol.toLowerCase()) ? "http" : "tcp";
  if (name.startsWith("tcp-")) return "tcp";
  return /^(http|grpc)(-|$)/.test(name) ? "http" : "auto";
}

/** Undefined when the Service names a port that this workload does not have. */
export function targetPortOf(
  { port, targetPort = port }: ServicePort,
  { namedPorts }: MeshWorkload,
): number | undefined {
  if (typeof targetPort === "number") return targetPort;
  if (/^\d+$/.test(targetPort)) return Number(targetPort);
  return Object.hasOwn(namedPorts, targetPort) ? namedPorts[targetPort] : undefined;
}

export function hasSelector({ spec }: Service): boolean {
  return Object.keys(spec.selector ?? {}).length > 0;
}

export function selects(service: Service, workload: MeshWorkload): boolean {
  return hasSelector(service) && matchesSelector(service.spec.selector!, workload.labels);
}
