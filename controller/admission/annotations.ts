// What a pod and its namespace ask of the injector.
import type { V1Pod } from "@kubernetes/client-node";
import type { Namespace } from "../../shared/api/core.ts";
import { isCidr } from "../../shared/api/fields.ts";
import { MONITORED_BY_LABEL, parseSwitch } from "../../shared/api/labels.ts";
import type { MeshSettings } from "../../shared/api/mesh-config.ts";
import type { CaptureSettings } from "../../shared/protocol/pod.ts";
import { IGNORE_LABEL, INJECTION_ANNOTATION } from "../kubernetes/names.ts";
import { Refusal } from "./refusal.ts";

type Annotations = Record<string, string> | undefined;

export interface MeshScope {
  meshName: string;
  controlPlaneNamespace: string;
}

export function readSwitch(annotations: Annotations, key: string, owner: string): boolean | undefined {
  const value = annotations?.[key];
  const on = parseSwitch(value);
  if (value === undefined || on !== undefined) return on;
  throw new Refusal(`${owner}'s annotation ${key} is ${JSON.stringify(value)}; set it to enabled or disabled`);
}

/** Why no pod of this namespace can have a sidecar, if that is so. */
export function whyExempt(
  { name, labels }: { name: string; labels?: Annotations },
  controlPlaneNamespace: string,
): string | undefined {
  if (name === controlPlaneNamespace) return "it holds the control plane";
  if (name === "kube-system" || name === "kube-public") return "it belongs to Kubernetes";
  const label = [IGNORE_LABEL, "control-plane"].find((key) => labels?.[key] !== undefined);
  return label && `it has the label ${label}`;
}

export function wantsSidecar(pod: V1Pod, { metadata }: Pick<Namespace, "metadata">, scope: MeshScope): boolean {
  if (pod.spec?.hostNetwork || metadata.labels[MONITORED_BY_LABEL] !== scope.meshName) return false;
  if (whyExempt(metadata, scope.controlPlaneNamespace)) return false;
  return (
    readSwitch(pod.metadata?.annotations, INJECTION_ANNOTATION, "the pod") ??
    readSwitch(metadata.annotations, INJECTION_ANNOTATION, `namespace ${metadata.name}`) ??
    false
  );
}

function readList(pod: V1Pod, name: string, valid: (item: string) => boolean, expected: string): string[] {
  const key = `openservicemesh.io/${name}`;
  const value = pod.metadata?.annotations?.[key]?.trim();
  const items = value ? value.split(",").map((item) => item.trim()) : [];
  const bad = items.find((item) => !valid(item));
  if (bad === undefined) return items;
  throw new Refusal(`the pod's annotation ${key} holds ${JSON.stringify(bad)}; list ${expected}, with commas between`);
}

function isPort(item: string): boolean {
  return /^\d+$/.test(item) && Number(item) >= 1 && Number(item) <= 65535;
}

/** The pod's own lists, united with the mesh's. */
export function captureSettings(pod: V1Pod, traffic: MeshSettings["traffic"]): CaptureSettings {
  const ports = (name: string, mesh: number[]) => [
    ...new Set([...mesh, ...readList(pod, name, isPort, "ports from 1 to 65535").map(Number)]),
  ];
  const ranges = (name: string, mesh: string[]) => [
    ...new Set([...mesh, ...readList(pod, name, isCidr, "address ranges such as 10.0.0.0/8")]),
  ];
  return {
    inboundPortExclusions: ports("inbound-port-exclusion-list", traffic.inboundPortExclusionList),
    outboundPortExclusions: ports("outbound-port-exclusion-list", traffic.outboundPortExclusionList),
    outboundRangeExclusions: ranges("outbound-ip-range-exclusion-list", traffic.outboundIPRangeExclusionList),
    outboundRangeInclusions: ranges("outbound-ip-range-inclusion-list", traffic.outboundIPRangeInclusionList),
    interfaceExclusions: traffic.networkInterfaceExclusionList,
  };
}
