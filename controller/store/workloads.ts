// Pods and Workloads as one model, so that nothing above the store needs to know which it has.
import { Pod } from "../../shared/api/core.ts";
import type { Metadata } from "../../shared/api/kind.ts";
import { PROXY_UUID_LABEL } from "../../shared/api/labels.ts";
import { Workload } from "../../shared/api/workload.ts";
import type { Account, WorkloadName } from "../../shared/protocol/config.ts";
import type { StoreReader } from "./store.ts";

export interface MeshWorkload extends WorkloadName {
  /** `<namespace>/<pod>`. */
  key: string;
  /** Tells this pod from an earlier one of the same name. */
  uid: string;
  /** The proxy's UUID, as the injector gave it. */
  uuid: string;
  serviceAccount: string;
  account: Account;
  labels: Record<string, string>;
  annotations: Record<string, string>;
  /** Whether it has a sidecar. */
  meshed: boolean;
  /** False once it has finished for good. One that is being deleted is still live. */
  live: boolean;
  /** The pod's own addresses; none on a local mesh. */
  addresses: string[];
  namedPorts: Record<string, number>;
  /** The fixed listeners of a Workload. A pod's traffic is redirected instead. */
  local?: Workload["spec"];
}

const known = new WeakMap<Pod | Workload, MeshWorkload>();

/** The same object for as long as the resource is the same. */
export function workloadOf(resource: Pod | Workload): MeshWorkload {
  let workload = known.get(resource);
  if (!workload) {
    workload = resource.kind === Pod.kind ? fromPod(resource as Pod) : fromWorkload(resource as Workload);
    known.set(resource, workload);
  }
  return workload;
}

export function findWorkload(store: StoreReader, namespace: string, pod: string): MeshWorkload | undefined {
  const resource = store.get(Pod, namespace, pod) ?? store.get(Workload, namespace, pod);
  return resource && workloadOf(resource);
}

/** Meshed or not, live or not. */
export function listWorkloads(store: StoreReader, namespace?: string): MeshWorkload[] {
  return [...store.list(Pod, namespace), ...store.list(Workload, namespace)].map(workloadOf);
}

export function subscribeToWorkloads(
  store: StoreReader,
  listener: (change: { before?: MeshWorkload; after?: MeshWorkload }) => void,
): () => void {
  const relay = ({ before, after }: { before?: Pod | Workload; after?: Pod | Workload }): void =>
    listener({ before: before && workloadOf(before), after: after && workloadOf(after) });
  const stops = [store.subscribe(Pod, relay), store.subscribe(Workload, relay)];
  return () => {
    for (const stop of stops) stop();
  };
}

function fromPod({ metadata, spec, status }: Pod): MeshWorkload {
  const ports = [...(spec.initContainers ?? []), ...spec.containers].flatMap((container) => container.ports ?? []);
  return {
    ...common(metadata, spec.serviceAccountName),
    meshed: PROXY_UUID_LABEL in metadata.labels && !spec.hostNetwork,
    live: status.phase !== "Succeeded" && status.phase !== "Failed",
    addresses: status.podIPs?.map(({ ip }) => ip) ?? (status.podIP ? [status.podIP] : []),
    namedPorts: Object.fromEntries(
      ports.flatMap(({ name, protocol, containerPort }) => (name && protocol === "TCP" ? [[name, containerPort]] : [])),
    ),
  };
}

function fromWorkload({ metadata, spec }: Workload): MeshWorkload {
  return {
    ...common(metadata, spec.serviceAccount),
    meshed: true,
    live: true,
    addresses: [],
    namedPorts: Object.fromEntries(spec.inbound.flatMap(({ name, targetPort }) => (name ? [[name, targetPort]] : []))),
    local: spec,
  };
}

function common(
  metadata: Metadata,
  serviceAccount: string,
): Omit<MeshWorkload, "meshed" | "live" | "addresses" | "namedPorts"> {
  const { namespace, name, uid, labels, annotations } = metadata;
  return {
    key: `${namespace}/${name}`,
    namespace,
    pod: name,
    ...ownerOf(metadata),
    uid,
    uuid: labels[PROXY_UUID_LABEL] ?? uid,
    serviceAccount,
    account: `${namespace}/${serviceAccount}`,
    labels,
    annotations,
  };
}

function ownerOf({ ownerReferences }: Metadata): { kind: string; name: string } {
  const owner = ownerReferences?.find((reference) => reference.controller);
  if (!owner) return { kind: "unknown", name: "unknown" };
  // A Deployment names each ReplicaSet after itself, with a hash at the end.
  if (owner.kind === "ReplicaSet" && owner.name.includes("-")) {
    return { kind: "Deployment", name: owner.name.slice(0, owner.name.lastIndexOf("-")) };
  }
  return { kind: owner.kind, name: owner.name };
}
