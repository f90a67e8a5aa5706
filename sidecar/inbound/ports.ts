// The app's ports, with their policy compiled.
import { type Access, compileAccess } from "../../shared/policy/access.ts";
import { compileIngress, type Ingress } from "../../shared/policy/ingress.ts";
import type { InboundPort, ProxyConfig } from "../../shared/protocol/config.ts";
import { RateLimiter } from "../policy/rate-limit.ts";
import { Cluster, type Dialer } from "../upstream/cluster.ts";
import type { EndpointAddress } from "../upstream/endpoint.ts";

export interface Port {
  readonly spec: InboundPort;
  readonly access: Access;
  readonly ingress: Ingress | undefined;
  readonly limiter: RateLimiter | undefined;
  /** The app, by the name of the Service that the caller asked for. The first serves those who name none. */
  readonly clusters: ReadonlyMap<string, Cluster>;
}

export class Ports {
  /** Replaced whole at each change, so that a connection can tell when to look again. */
  current: ReadonlyMap<number, Port> = new Map();
  readonly #dialer: Dialer;
  #specs: InboundPort[] | undefined = undefined;
  #appHost = "";

  constructor(dialer: Dialer) {
    this.#dialer = dialer;
  }

  /** Returns whether anything changed. */
  configure({ inbound, settings: { appHost }, self }: ProxyConfig): boolean {
    if (inbound === this.#specs && appHost === this.#appHost) return false;
    const before = this.current;
    const reusable = appHost === this.#appHost ? before : undefined;
    this.#specs = inbound;
    this.#appHost = appHost;
    this.current = new Map(
      inbound.map((spec) => [spec.targetPort, this.#compile(spec, self.namespace, reusable?.get(spec.targetPort))]),
    );
    for (const [targetPort, { clusters }] of before) {
      const kept = this.current.get(targetPort)?.clusters;
      for (const [service, cluster] of clusters) if (kept?.get(service) !== cluster) cluster.close();
    }
    return true;
  }

  #compile(spec: InboundPort, namespace: string, previous: Port | undefined): Port {
    const clusterFor = (service: string): Cluster =>
      previous?.clusters.get(service) ??
      Cluster.single(
        this.#dialer,
        { name: `${namespace}/${service}|${spec.targetPort}|local`, isApp: true },
        appAddress(this.#appHost, spec.targetPort),
      );
    const services = spec.services.length > 0 ? spec.services : ["unknown"];
    return {
      spec,
      access: compileAccess(spec.access),
      ingress: spec.ingress && compileIngress(spec.ingress),
      limiter: RateLimiter.for(spec.rateLimits, previous?.limiter),
      clusters: new Map(services.map((service) => [service, clusterFor(service)])),
    };
  }
}

/** Our own connections to the pod's address are captured as the pod calling itself, unless they come from loopback. */
function appAddress(host: string, port: number): EndpointAddress {
  if (host.startsWith("127.") || host === "::1") return { host, port };
  return { host, port, localAddress: host.includes(":") ? "::1" : "127.0.0.1" };
}
