// The Services that this proxy may call. Each gets its cluster when it is first called.
import { type OutboundService, type ProxyConfig, type ServiceKey, serviceFqdn } from "../../shared/protocol/config.ts";
import type { Address } from "../net/address.ts";
import { compileRetry, type RetryRules } from "../policy/retry.ts";
import { Cluster, type Dialer } from "../upstream/cluster.ts";

export interface CalledService {
  spec: OutboundService;
  cluster: Cluster;
  retry: RetryRules | undefined;
}

/** A Service by its own address, or by that of one of its pods. */
export interface ServiceAddress {
  key: ServiceKey;
  pod?: Address;
}

export class Services {
  readonly #dialer: Dialer;
  readonly #called = new Map<ServiceKey, CalledService>();
  #specs: ProxyConfig["services"] = {};
  #byAddress: Map<string, ServiceAddress> | undefined = undefined;

  constructor(dialer: Dialer) {
    this.#dialer = dialer;
  }

  configure(specs: ProxyConfig["services"]): void {
    if (specs === this.#specs) return;
    this.#specs = specs;
    this.#byAddress = undefined;
    for (const [key, called] of this.#called) {
      const spec = specs[key];
      if (spec === called.spec) continue;
      if (spec && (spec.endpoints.length === 0 || clusterName(spec) === called.cluster.name)) {
        this.#update(key, spec, called.cluster);
      } else {
        called.cluster.close();
        this.#called.delete(key);
      }
    }
  }

  get(key: ServiceKey): CalledService | undefined {
    const called = this.#called.get(key);
    if (called || !Object.hasOwn(this.#specs, key)) return called;
    const spec = this.#specs[key]!;
    const serverName = serviceFqdn(spec.namespace, spec.name);
    return this.#update(key, spec, new Cluster(this.#dialer, { name: clusterName(spec), serverName }));
  }

  at({ host, port }: Address): ServiceAddress | undefined {
    this.#byAddress ??= indexAddresses(this.#specs);
    return this.#byAddress.get(`${host} ${port}`);
  }

  /** The Service's own cluster or, under a split, one of its backends' by weight. */
  clusterFor({ spec: { split }, cluster }: CalledService): Cluster {
    if (!split) return cluster;
    let draw = Math.random() * split.reduce((total, { weight }) => total + weight, 0);
    const backend = split.find(({ weight }) => {
      draw -= weight;
      return draw < 0;
    });
    return (backend && this.get(backend.service)?.cluster) ?? cluster;
  }

  get clusters(): Cluster[] {
    return [...this.#called.values()].map(({ cluster }) => cluster);
  }

  #update(key: ServiceKey, spec: OutboundService, cluster: Cluster): CalledService {
    cluster.service = spec;
    cluster.limits = spec.limits;
    cluster.setEndpoints(spec.endpoints);
    const called = { spec, cluster, retry: spec.retry && compileRetry(spec.retry) };
    this.#called.set(key, called);
    return called;
  }
}

function clusterName({ namespace, name, port, endpoints }: OutboundService): string {
  const targetPort = endpoints.reduce((least, endpoint) => Math.min(least, endpoint.targetPort), 65536);
  return `${namespace}/${name}|${endpoints.length > 0 ? targetPort : port}`;
}

function indexAddresses(specs: ProxyConfig["services"]): Map<string, ServiceAddress> {
  const index = new Map<string, ServiceAddress>();
  for (const [key, { clusterIPs, port, endpoints }] of Object.entries(specs)) {
    for (const clusterIP of clusterIPs) index.set(`${clusterIP} ${port}`, { key });
    for (const { address, port } of endpoints) {
      // A pod behind several Services is counted under its headless one, by whose name it is most likely dialled.
      if (clusterIPs.length === 0 || !index.has(`${address} ${port}`)) {
        index.set(`${address} ${port}`, { key, pod: { host: address, port } });
      }
    }
  }
  return index;
}
