// Resources → one proxy's view. Changes only mark what they touch; the work is done when a view is next asked for.
import { isDeepStrictEqual } from "node:util";
import { EndpointSlice, Namespace, Service } from "../../shared/api/core.ts";
import { type Kind, keyOf, type Resource } from "../../shared/api/kind.ts";
import { MeshConfig } from "../../shared/api/mesh-config.ts";
import { Egress, IngressBackend, Retry, UpstreamTrafficSetting } from "../../shared/api/policy.ts";
import { HTTPRouteGroup, TCPRoute, TrafficSplit, TrafficTarget } from "../../shared/api/smi.ts";
import type { Account, ProxyConfig } from "../../shared/protocol/config.ts";
import type { EgressPolicy } from "../../shared/protocol/policy.ts";
import type { TelemetryConfig } from "../../shared/protocol/telemetry.ts";
import { meshSettings, type StoreReader } from "../store/store.ts";
import { type MeshWorkload, subscribeToWorkloads } from "../store/workloads.ts";
import { Catalog } from "./catalog.ts";
import { egressPolicies } from "./egress.ts";
import { Endpoints, type ServiceId } from "./endpoints.ts";
import { inboundPorts } from "./inbound.ts";
import { NamespacePolicy } from "./namespace-policy.ts";
import { OutboundViews } from "./outbound.ts";
import { listenersOf, proxySelf, proxySettings } from "./proxy.ts";
import { keep, remember } from "./sharing.ts";

/** A view, with what its own parts were made from. */
interface Compiled {
  workload: MeshWorkload;
  policy: NamespacePolicy;
  config: ProxyConfig;
}

export class ConfigCompiler {
  readonly endpoints: Endpoints;
  readonly #store: StoreReader;
  readonly #catalog: Catalog;
  readonly #outbound: OutboundViews;
  readonly #policies = new Map<string, NamespacePolicy>();
  readonly #compiled = new Map<string, Compiled>();
  readonly #staleServices = new Set<ServiceId>();
  readonly #staleNamespaces = new Set<string>();
  readonly #stops: (() => void)[];
  #egress: ((account: Account) => EgressPolicy) | undefined;

  /** `onChange` is called whenever some view may have changed. */
  constructor(store: StoreReader, onChange: () => void = () => {}) {
    this.#store = store;
    this.endpoints = new Endpoints(store);
    this.#catalog = new Catalog(store, this.endpoints, (namespace) => this.policyOf(namespace));
    this.#outbound = new OutboundViews(store, this.#catalog);
    for (const service of store.list(Service)) this.#staleServices.add(keyOf(service));

    const on = (kinds: Kind[], mark: (namespace: string, name: string) => void): (() => void)[] =>
      kinds.map((kind) =>
        store.subscribe(kind, ({ namespace, name, before, after }) => {
          if (before && after && isDeepStrictEqual(meaningOf(before), meaningOf(after))) return;
          mark(kind === Namespace ? name : namespace, name);
          onChange();
        }),
      );
    this.#stops = [
      ...on([MeshConfig], () => this.#policies.clear()),
      ...on(
        [
          Namespace,
          Service,
          TrafficTarget,
          HTTPRouteGroup,
          TCPRoute,
          TrafficSplit,
          UpstreamTrafficSetting,
          IngressBackend,
        ],
        (namespace) => this.#policies.delete(namespace),
      ),
      ...on([Namespace, TrafficSplit, UpstreamTrafficSetting], (namespace) => this.#staleNamespaces.add(namespace)),
      ...on([Service], (namespace, name) => this.#serviceChanged(namespace, name)),
      ...on([MeshConfig, Namespace, TrafficTarget, Retry], () => this.#outbound.reset()),
      ...on([MeshConfig, Namespace, Egress, HTTPRouteGroup, UpstreamTrafficSetting], () => {
        this.#egress = undefined;
      }),
      store.subscribe(EndpointSlice, (change) => {
        for (const id of this.endpoints.sliceChanged(change)) this.#staleServices.add(id);
        onChange();
      }),
      subscribeToWorkloads(store, ({ before, after }) => {
        for (const workload of [before, after]) if (workload) this.#workloadChanged(workload);
        if (!after) this.#compiled.delete(before!.key);
        onChange();
      }),
    ];
  }

  policyOf(namespace: string): NamespacePolicy {
    return remember(this.#policies, namespace, () => new NamespacePolicy(this.#store, namespace));
  }

  /** Every Service port of the mesh, whoever may call it. */
  catalog(): Catalog {
    this.#settle();
    return this.#catalog;
  }

  /** The same object until something in it changes, and then each part that has not changed is the same object. */
  compile(workload: MeshWorkload, telemetry: TelemetryConfig): ProxyConfig {
    this.#settle();
    this.#egress ??= egressPolicies(this.#store);
    const last = this.#compiled.get(workload.key);
    const policy = this.policyOf(workload.namespace);
    const previous = last?.config;
    const own =
      last?.workload === workload && last.policy === policy
        ? last.config
        : this.#compileOwn(workload, policy, previous);
    const config: ProxyConfig = {
      self: own.self,
      settings: own.settings,
      listeners: own.listeners,
      inbound: own.inbound,
      services: this.#outbound.servicesFor(workload.account),
      egress: keep(previous?.egress, this.#egress(workload.account)),
      telemetry,
    };
    const same =
      previous && (Object.keys(config) as (keyof ProxyConfig)[]).every((part) => config[part] === previous[part]);
    this.#compiled.set(workload.key, { workload, policy, config: same ? previous : config });
    return same ? previous : config;
  }

  close(): void {
    for (const stop of this.#stops) stop();
  }

  #compileOwn(
    workload: MeshWorkload,
    policy: NamespacePolicy,
    previous: ProxyConfig | undefined,
  ): Pick<ProxyConfig, "self" | "settings" | "listeners" | "inbound"> {
    const ports = this.#store.monitors(workload.namespace) ? inboundPorts(workload, policy, this.endpoints) : [];
    const inbound = ports.map((port) =>
      keep(
        previous?.inbound.find(({ targetPort }) => targetPort === port.targetPort),
        port,
      ),
    );
    return {
      self: keep(previous?.self, proxySelf(workload)),
      settings: keep(previous?.settings, proxySettings(meshSettings(this.#store), workload)),
      listeners: keep(previous?.listeners, listenersOf(workload)),
      inbound: keep(previous?.inbound, inbound),
    };
  }

  #serviceChanged(namespace: string, name: string): void {
    this.#staleServices.add(`${namespace}/${name}`);
    // It may be the backend of a split.
    if (this.#store.list(TrafficSplit, namespace).length > 0) this.#staleNamespaces.add(namespace);
  }

  #workloadChanged(workload: MeshWorkload): void {
    const selecting = workload.local ? this.policyOf(workload.namespace).servicesOf(workload).map(keyOf) : [];
    for (const id of [...this.endpoints.servicesNaming(workload), ...selecting]) this.#staleServices.add(id);
  }

  #settle(): void {
    for (const namespace of this.#staleNamespaces) {
      for (const service of this.#store.list(Service, namespace)) this.#staleServices.add(keyOf(service));
    }
    this.#staleNamespaces.clear();
    if (this.#staleServices.size === 0) return;

    for (const { metadata, spec } of this.#store.list(IngressBackend)) {
      const moved = spec.sources.some(({ namespace, name }) => this.#staleServices.has(`${namespace}/${name}`));
      if (moved) this.#policies.delete(metadata.namespace);
    }
    const { keys, reshaped } = this.#catalog.refresh(this.#staleServices);
    this.#staleServices.clear();
    if (reshaped) this.#outbound.reset();
    else if (keys.length > 0) this.#outbound.patch(keys);
  }
}

/** All that a view can depend on; in particular, not the status. */
function meaningOf(resource: Resource): unknown {
  const { labels, annotations, creationTimestamp } = resource.metadata;
  return [(resource as { spec?: unknown }).spec, labels, annotations, creationTimestamp];
}
