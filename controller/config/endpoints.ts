// Where a Service's pods are: from EndpointSlices in a cluster, and from Workloads' listeners on a local mesh.
import { isIPv6 } from "node:net";
import { EndpointSlice, Service } from "../../shared/api/core.ts";
import { INBOUND_EXCLUSIONS_ANNOTATION, SERVICE_NAME_LABEL } from "../../shared/api/labels.ts";
import { parseHostPort, Workload } from "../../shared/api/workload.ts";
import type { Account, ServiceEndpoint } from "../../shared/protocol/config.ts";
import { POD_PORTS } from "../../shared/protocol/pod.ts";
import type { Change, StoreReader } from "../store/store.ts";
import { findWorkload, type MeshWorkload, workloadOf } from "../store/workloads.ts";
import { type ServicePort, selects, targetPortOf } from "./ports.ts";
import { remember } from "./sharing.ts";

/** `<namespace>/<name>`. */
export type ServiceId = string;

/** An endpoint, with the account that it runs as even when it has no sidecar. */
export interface Backing {
  endpoint: ServiceEndpoint;
  account: Account;
}

export class Endpoints {
  readonly #store: StoreReader;
  readonly #slices = new Map<ServiceId, Set<EndpointSlice>>();
  readonly #slicesByPod = new Map<string, Set<EndpointSlice>>();

  constructor(store: StoreReader) {
    this.#store = store;
    for (const after of store.list(EndpointSlice)) this.sliceChanged({ after });
  }

  /** Returns the Services that it bears on. */
  sliceChanged({ before, after }: Pick<Change<EndpointSlice>, "before" | "after">): ServiceId[] {
    for (const [index, key] of before ? this.#placesOf(before) : []) {
      index.get(key)?.delete(before!);
      if (index.get(key)?.size === 0) index.delete(key);
    }
    for (const [index, key] of after ? this.#placesOf(after) : []) remember(index, key, () => new Set()).add(after!);
    return [before, after].flatMap((slice) => (slice ? serviceOf(slice) : []));
  }

  /** The Services whose slices name this pod. */
  servicesNaming({ key }: MeshWorkload): ServiceId[] {
    return [...(this.#slicesByPod.get(key) ?? [])].map(serviceOf);
  }

  of(service: Service, port: ServicePort): Backing[] {
    const backings = [...this.#fromSlices(service, port), ...this.#fromWorkloads(service, port)];
    const order = ({ endpoint }: Backing): string => `${endpoint.pod} ${endpoint.address} ${endpoint.port}`;
    return backings.sort((a, b) => (order(a) < order(b) ? -1 : 1));
  }

  /** The addresses that a Service's pods call from, whether or not they are in the mesh. */
  addressesOf(namespace: string, name: string): string[] {
    const service = this.#store.get(Service, namespace, name);
    const slices = [...(this.#slices.get(`${namespace}/${name}`) ?? [])].filter(
      ({ addressType }) => addressType !== "FQDN",
    );
    const addresses = slices.flatMap(({ endpoints }) => endpoints.flatMap((endpoint) => endpoint.addresses));
    const local = service && this.#store.list(Workload, namespace).some((one) => selects(service, workloadOf(one)));
    return [...new Set(local ? ["127.0.0.1"] : addresses)].sort();
  }

  #placesOf(slice: EndpointSlice): [Map<string, Set<EndpointSlice>>, string][] {
    const pods = slice.endpoints.flatMap(({ targetRef }) =>
      targetRef ? [`${slice.metadata.namespace}/${targetRef.name}`] : [],
    );
    return [
      [this.#slices, serviceOf(slice)],
      ...pods.map((pod): [Map<string, Set<EndpointSlice>>, string] => [this.#slicesByPod, pod]),
    ];
  }

  #fromSlices({ metadata: { namespace, name } }: Service, { name: portName }: ServicePort): Backing[] {
    const found = new Map<string, Backing & { serving: boolean }>();
    for (const slice of this.#slices.get(`${namespace}/${name}`) ?? []) {
      const port = slice.ports.find((candidate) => candidate.name === portName && candidate.protocol === "TCP")?.port;
      for (const { addresses, conditions, targetRef } of port ? slice.endpoints : []) {
        const [address] = addresses;
        const pod = targetRef?.kind === "Pod" ? findWorkload(this.#store, namespace, targetRef.name ?? "") : undefined;
        // Until the pod is known, so is not whether it has a sidecar, and plaintext must never be a guess.
        if (!address || !pod?.live || (targetRef?.uid && targetRef.uid !== pod.uid)) continue;
        // Whoever may write a slice could otherwise take over the calls to any address, another namespace's too.
        if (!pod.addresses.includes(address)) continue;
        // An endpoint that is moving between slices is in both for a moment.
        if (found.get(`${pod.pod} ${address}`)?.endpoint.ready) continue;
        const backing = backingOf(pod, address, port!, port!, conditions.ready !== false);
        found.set(`${pod.pod} ${address}`, { ...backing, serving: conditions.serving === true });
      }
    }
    const backings = [...found.values()];
    // As kube-proxy does: with nothing ready, pods that are shutting down but still serve are better than none.
    if (!backings.some(({ endpoint }) => endpoint.ready)) for (const one of backings) one.endpoint.ready = one.serving;
    // A dual-stack pod takes its share once, and over IPv4, which every app listens on.
    const withIPv4 = new Set(backings.flatMap(({ endpoint }) => (isIPv6(endpoint.address) ? [] : endpoint.pod)));
    for (const { endpoint } of backings)
      if (isIPv6(endpoint.address) && withIPv4.has(endpoint.pod)) endpoint.ready = false;
    return backings.map(({ endpoint, account }) => ({ endpoint, account }));
  }

  #fromWorkloads(service: Service, port: ServicePort): Backing[] {
    const selected = this.#store
      .list(Workload, service.metadata.namespace)
      .map(workloadOf)
      .filter((workload) => selects(service, workload));
    return selected.flatMap((workload) => {
      const inbound = workload.local?.inbound.find(({ targetPort }) => targetPort === targetPortOf(port, workload));
      if (!inbound) return [];
      const listen = parseHostPort(inbound.listen)!;
      const address = listen.host === "0.0.0.0" ? "127.0.0.1" : listen.host === "::" ? "::1" : listen.host;
      return [backingOf(workload, address, listen.port, inbound.targetPort, true)];
    });
  }
}

function serviceOf({ metadata }: EndpointSlice): ServiceId {
  return `${metadata.namespace}/${metadata.labels[SERVICE_NAME_LABEL]}`;
}

function backingOf(workload: MeshWorkload, address: string, port: number, targetPort: number, ready: boolean): Backing {
  const { namespace, pod, kind, name, account } = workload;
  const listed = workload.annotations[INBOUND_EXCLUSIONS_ANNOTATION]?.split(",").map(Number) ?? [];
  const excluded = workload.local ? [] : [POD_PORTS.metrics, ...listed];
  // No sidecar answers on a port that is left out of capture.
  const meshed = workload.meshed && !excluded.includes(targetPort);
  return {
    account,
    endpoint: { namespace, pod, kind, name, address, port, targetPort, ready, ...(meshed && { account }) },
  };
}
