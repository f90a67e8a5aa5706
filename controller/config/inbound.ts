// The ports on which a workload may be reached: the target ports of the Services that select it.
import { isIPv6 } from "node:net";
import { byAge, keyOf } from "../../shared/api/kind.ts";
import type { IngressBackend } from "../../shared/api/policy.ts";
import type { InboundPort, PortProtocol } from "../../shared/protocol/config.ts";
import { POD_PORTS } from "../../shared/protocol/pod.ts";
import type { IngressPolicy } from "../../shared/protocol/policy.ts";
import type { MeshWorkload } from "../store/workloads.ts";
import type { Endpoints } from "./endpoints.ts";
import type { NamespacePolicy } from "./namespace-policy.ts";
import { meshPorts, protocolOf, targetPortOf } from "./ports.ts";
import { rateLimits } from "./rules.ts";
import { defined } from "./sharing.ts";

/** The admin routes are for loopback alone, and the listeners would lead back into the sidecar. */
const SIDECAR_PORTS: readonly number[] = Object.values(POD_PORTS);

export function inboundPorts(workload: MeshWorkload, policy: NamespacePolicy, endpoints: Endpoints): InboundPort[] {
  const exposed = policy.servicesOf(workload).flatMap((service) =>
    meshPorts(service).flatMap((port) => {
      const targetPort = targetPortOf(port, workload);
      if (!targetPort || (!workload.local && SIDECAR_PORTS.includes(targetPort))) return [];
      return [{ targetPort, service: service.metadata.name, protocol: protocolOf(port) }];
    }),
  );
  return [...Map.groupBy(exposed, ({ targetPort }) => targetPort)]
    .sort(([a], [b]) => a - b)
    .map(([targetPort, ways]) => {
      const services = [...new Set(ways.map(({ service }) => service))];
      const protocol = commonProtocol(ways.map((way) => way.protocol));
      const [ingress] = services.flatMap((service) => policy.ingressOf(service, targetPort) ?? []).sort(byAge);
      const settings = services.flatMap((service) => policy.settingOf(service) ?? []).sort(byAge);
      return defined({
        targetPort,
        protocol,
        services,
        access: policy.accessTo(workload.account, targetPort, protocol),
        ingress: ingress && ingressPolicy(ingress, services, targetPort, endpoints),
        rateLimits: settings.map(rateLimits).find((limits) => limits),
      });
    });
}

/** When Services disagree, `auto` serves both kinds of caller and keeps HTTP rules in force. */
function commonProtocol(protocols: PortProtocol[]): PortProtocol {
  return protocols.every((protocol) => protocol === protocols[0]) ? protocols[0]! : "auto";
}

function ingressPolicy(
  resource: IngressBackend,
  services: string[],
  targetPort: number,
  endpoints: Endpoints,
): IngressPolicy {
  const { backends, sources } = resource.spec;
  const { port, tls } = backends.find(({ name, port }) => services.includes(name) && port.number === targetPort)!;
  const byAddress = sources.filter(({ kind }) => kind !== "AuthenticatedPrincipal");
  const ranges = byAddress.flatMap(({ kind, name, namespace }) =>
    kind === "IPRange"
      ? name
      : endpoints.addressesOf(namespace!, name).map((one) => `${one}/${isIPv6(one) ? 128 : 32}`),
  );
  return defined({
    name: keyOf(resource),
    protocol: port.protocol,
    sourceRanges: byAddress.length > 0 ? ranges : undefined,
    principals: sources.filter(({ kind }) => kind === "AuthenticatedPrincipal").map(({ name }) => name),
    skipClientCertValidation: tls?.skipClientCertValidation ?? false,
    sniHosts: (tls?.sniHosts ?? []).map((host) => host.toLowerCase()),
  });
}
