// Routes a connection that the app made to a Service, or to one of its pods. The receiving sidecar enforces access.
import type { Exchange } from "../exchange/exchange.ts";
import { Refusal } from "../exchange/refusal.ts";
import type { Router } from "../exchange/router.ts";
import { formatAddress } from "../net/address.ts";
import type { Cluster } from "../upstream/cluster.ts";
import type { Endpoint } from "../upstream/endpoint.ts";
import type { ServiceAddress, Services } from "./services.ts";

export class ServiceRouter implements Router {
  readonly inspectsRequests = false;
  readonly clientCert = undefined;
  readonly #services: Services;
  readonly #target: ServiceAddress;
  readonly #podAddress: string | undefined;

  constructor(services: Services, target: ServiceAddress) {
    this.#services = services;
    this.#target = target;
    this.#podAddress = target.pod && formatAddress(target.pod);
  }

  get onlyEndpoint(): Endpoint | undefined {
    if (this.#podAddress === undefined) return undefined;
    return this.#services.get(this.#target.key)?.cluster.endpoints.find(({ address }) => address === this.#podAddress);
  }

  route(exchange: Exchange): Refusal | undefined {
    const { key } = this.#target;
    const service = this.#services.get(key);
    if (!service) {
      exchange.decision = "denied";
      const reason = `Service ${key} does not exist, or no TrafficTarget lets this workload call it`;
      return new Refusal("service_not_allowed", `${reason}; \`postern explain\` says which`);
    }
    exchange.retry = service.retry;
    if (this.#podAddress === undefined) {
      exchange.cluster = this.#services.clusterFor(service);
      return undefined;
    }
    exchange.cluster = service.cluster;
    exchange.onlyEndpoint = this.onlyEndpoint;
    if (exchange.onlyEndpoint) return undefined;
    return new Refusal("no_endpoints", `${this.#podAddress} is no longer a pod of Service ${key}`);
  }

  recheck(): undefined {
    return undefined;
  }

  opaqueCluster(): Cluster | undefined {
    const service = this.#services.get(this.#target.key);
    return service && (this.#podAddress === undefined ? this.#services.clusterFor(service) : service.cluster);
  }
}
