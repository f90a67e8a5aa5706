// Every Service port of the mesh as an unrestricted caller would see it, compiled again only where something changed.
import { isDeepStrictEqual } from "node:util";
import { Service } from "../../shared/api/core.ts";
import { type Account, type OutboundService, type ServiceKey, serviceKey } from "../../shared/protocol/config.ts";
import type { StoreReader } from "../store/store.ts";
import type { Endpoints, ServiceId } from "./endpoints.ts";
import { bareName, type NamespacePolicy } from "./namespace-policy.ts";
import { hasSelector, meshPorts, protocolOf, type ServicePort } from "./ports.ts";
import { upstreamLimits } from "./rules.ts";
import { defined, keep } from "./sharing.ts";

export interface CatalogEntry {
  service: OutboundService;
  /** The account of each endpoint, in the same order. */
  accounts: Account[];
}

export interface CatalogChanges {
  keys: ServiceKey[];
  /** Whether who may call what could have changed, and not only where the endpoints are. */
  reshaped: boolean;
}

export class Catalog {
  readonly entries = new Map<ServiceKey, CatalogEntry>();
  readonly #store: StoreReader;
  readonly #endpoints: Endpoints;
  readonly #policyOf: (namespace: string) => NamespacePolicy;
  readonly #keys = new Map<ServiceId, ServiceKey[]>();
  #byAddress: Map<string, ServiceKey> | undefined;

  constructor(store: StoreReader, endpoints: Endpoints, policyOf: (namespace: string) => NamespacePolicy) {
    this.#store = store;
    this.#endpoints = endpoints;
    this.#policyOf = policyOf;
  }

  refresh(stale: Iterable<ServiceId>): CatalogChanges {
    const changes: CatalogChanges = { keys: [], reshaped: false };
    for (const id of stale) {
      const next = this.#compile(id);
      for (const key of new Set([...(this.#keys.get(id) ?? []), ...next.keys()])) {
        const before = this.entries.get(key);
        const after = keep(before, next.get(key));
        if (after === before) continue;
        if (after) this.entries.set(key, after);
        else this.entries.delete(key);
        changes.keys.push(key);
        changes.reshaped ||= !isDeepStrictEqual(shapeOf(before), shapeOf(after));
      }
      if (next.size > 0) this.#keys.set(id, [...next.keys()]);
      else this.#keys.delete(id);
    }
    if (changes.keys.length > 0) this.#byAddress = undefined;
    return changes;
  }

  /** The Service that has a sidecar behind this ClusterIP and port, or at this pod address and target port. */
  meshServiceAt(address: string, port: number): ServiceKey | undefined {
    this.#byAddress ??= new Map(
      [...this.entries].flatMap(([key, { service }]) => this.#meshedAddresses(service).map((at) => [at, key])),
    );
    return this.#byAddress.get(`${address} ${port}`);
  }

  #meshedAddresses({ clusterIPs, port, endpoints, split = [] }: OutboundService): string[] {
    const own = endpoints.filter(({ account }) => account).map(({ address, port }) => `${address} ${port}`);
    const behindSplit = split.some(({ service }) =>
      this.entries.get(service)?.service.endpoints.some(({ account }) => account),
    );
    return own.length > 0 || behindSplit ? [...own, ...clusterIPs.map((address) => `${address} ${port}`)] : [];
  }

  #compile(id: ServiceId): Map<ServiceKey, CatalogEntry> {
    const [namespace = "", name = ""] = id.split("/");
    const entries = new Map<ServiceKey, CatalogEntry>();
    const resource = this.#store.monitors(namespace) ? this.#store.get(Service, namespace, name) : undefined;
    if (!resource) return entries;
    const { clusterIP, clusterIPs = clusterIP ? [clusterIP] : [] } = resource.spec;
    for (const port of meshPorts(resource)) {
      const key = serviceKey(namespace, name, port.port);
      const backings = this.#endpoints.of(resource, port);
      const split = this.#split(resource, port);
      // Such a Service stands for something outside the cluster, which is for Egress to govern.
      if (!hasSelector(resource) && backings.length === 0 && !split) continue;
      const known = new Map(
        this.entries.get(key)?.service.endpoints.map((endpoint) => [`${endpoint.pod} ${endpoint.address}`, endpoint]),
      );
      const service = defined({
        namespace,
        name,
        port: port.port,
        protocol: protocolOf(port),
        clusterIPs: clusterIPs.filter((address) => address !== "None"),
        endpoints: backings.map(({ endpoint }) => keep(known.get(`${endpoint.pod} ${endpoint.address}`), endpoint)),
        split,
        limits: upstreamLimits(this.#policyOf(namespace).settingOf(name)),
      });
      entries.set(key, { service, accounts: backings.map(({ account }) => account) });
    }
    return entries;
  }

  /** A backend that lacks the apex's port number is skipped. */
  #split({ metadata: { namespace, name } }: Service, { port }: ServicePort): OutboundService["split"] {
    const backends = (this.#policyOf(namespace).splitOf(name)?.spec.backends ?? []).flatMap(({ service, weight }) => {
      const backend = this.#store.get(Service, namespace, bareName(service));
      const usable = weight > 0 && backend && meshPorts(backend).some((candidate) => candidate.port === port);
      return usable ? [{ service: serviceKey(namespace, bareName(service), port), weight }] : [];
    });
    return backends.length > 0 ? backends : undefined;
  }
}

function shapeOf(entry: CatalogEntry | undefined): unknown {
  return entry && [new Set(entry.accounts), entry.service.split];
}
