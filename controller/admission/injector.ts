// Adds the init step and the sidecar to a pod. Injecting a pod twice gives what injecting it once does.
import { randomUUID } from "node:crypto";
import type { V1Container, V1Pod, V1PodSpec } from "@kubernetes/client-node";
import type { Namespace } from "../../shared/api/core.ts";
import { INBOUND_EXCLUSIONS_ANNOTATION, PROXY_UUID_LABEL, WORKLOAD_API_ANNOTATION } from "../../shared/api/labels.ts";
import { POD_PORTS, SIDECAR_UID } from "../../shared/protocol/pod.ts";
import { INJECTION_ANNOTATION, METRICS_ANNOTATION, SCRAPE_ANNOTATIONS } from "../kubernetes/names.ts";
import { captureSettings, type MeshScope, readSwitch, wantsSidecar } from "./annotations.ts";
import {
  type ContainerOptions,
  INIT_NAME,
  initContainer,
  isSidecar,
  meshVolumes,
  recordedProbes,
  sidecarContainer,
  WORKLOAD_API_MOUNT,
  WORKLOAD_API_SOCKET,
} from "./containers.ts";
import { redirectProbes } from "./probes.ts";
import { Refusal } from "./refusal.ts";

export interface InjectorOptions extends ContainerOptions, MeshScope {
  pullSecrets: { name: string }[];
}

const OPT_OUT = `or leave the pod out of the mesh with the annotation ${INJECTION_ANNOTATION}: disabled`;

/** The pod as it is to be created. */
export function injectPod(original: V1Pod, namespace: Pick<Namespace, "metadata">, options: InjectorOptions): V1Pod {
  const pod = structuredClone(original);
  const { metadata = {}, spec } = pod;
  if (!spec || !wantsSidecar(pod, namespace, options)) {
    // Callers take the label to mean that the pod speaks mutual TLS.
    if (!spec?.initContainers?.some(isSidecar)) delete metadata.labels?.[PROXY_UUID_LABEL];
    return pod;
  }

  const earlier = spec.initContainers ?? [];
  const appInit = earlier.filter((container) => container.name !== INIT_NAME && !isSidecar(container));
  const apps = [...appInit, ...spec.containers];
  checkPod(spec, apps);

  const capture = captureSettings(pod, options.settings.traffic);
  const recorded = recordedProbes(earlier.find(isSidecar));
  const probes = apps.flatMap((container) => redirectProbes(container, capture.inboundPortExclusions, recorded));
  const workloadApi = readSwitch(metadata.annotations, WORKLOAD_API_ANNOTATION, "the pod") ?? false;
  if (workloadApi) for (const container of apps) offerWorkloadApi(container);

  // OSM's name, so that `kubectl logs -c envoy` goes on working, unless the app has taken it.
  const name = apps.some((container) => container.name === "envoy") ? "osm-proxy" : "envoy";
  const ours = [initContainer(options, capture), sidecarContainer(name, options, probes, workloadApi)];
  spec.initContainers = [...ours.map((container) => keepAdjustments(container, earlier)), ...appInit];
  spec.volumes = mergeByName(spec.volumes, meshVolumes(workloadApi));
  if (options.pullSecrets.length > 0) spec.imagePullSecrets = mergeByName(spec.imagePullSecrets, options.pullSecrets);

  metadata.labels = { ...metadata.labels, [PROXY_UUID_LABEL]: randomUUID() };
  if (capture.inboundPortExclusions.length > 0) {
    // Callers dial these ports in plaintext, so they must learn what this pod got, whatever the mesh's list says later.
    metadata.annotations = {
      ...metadata.annotations,
      [INBOUND_EXCLUSIONS_ANNOTATION]: capture.inboundPortExclusions.join(","),
    };
  }
  if (readSwitch(namespace.metadata.annotations, METRICS_ANNOTATION, `namespace ${namespace.metadata.name}`)) {
    metadata.annotations = { ...metadata.annotations, ...SCRAPE_ANNOTATIONS };
  }
  return { ...pod, metadata };
}

/** `kubectl debug` adds containers to a pod that is already running. */
export function checkEphemeralContainers({ spec }: V1Pod): void {
  if (spec?.initContainers?.some(isSidecar)) checkUsers(spec, spec.ephemeralContainers ?? []);
}

function checkPod(spec: V1PodSpec, apps: V1Container[]): void {
  if (spec.os?.name === "windows") throw new Refusal(`the sidecar runs on Linux only; run the pod there, ${OPT_OUT}`);
  checkUsers(spec, apps);
  const reserved: number[] = Object.values(POD_PORTS);
  for (const { name, ports } of apps) {
    const taken = ports?.find(
      ({ containerPort, protocol = "TCP" }) => protocol === "TCP" && reserved.includes(containerPort),
    );
    if (!taken) continue;
    throw new Refusal(
      `container ${name} uses port ${taken.containerPort}, which the sidecar needs; choose another, ${OPT_OUT}`,
    );
  }
}

function checkUsers(spec: V1PodSpec, containers: Pick<V1Container, "name" | "securityContext">[]): void {
  for (const { name, securityContext } of containers) {
    if ((securityContext?.runAsUser ?? spec.securityContext?.runAsUser) !== SIDECAR_UID) continue;
    throw new Refusal(
      `container ${name} runs as UID ${SIDECAR_UID}, which is the sidecar's, so its traffic could escape the proxy; ` +
        `set another securityContext.runAsUser, ${OPT_OUT}`,
    );
  }
}

/** Between two passes through the injector, a LimitRange or another webhook may have set these. */
function keepAdjustments(container: V1Container, earlier: V1Container[]): V1Container {
  const { image = container.image, resources = container.resources } =
    earlier.find(({ name }) => name === container.name) ?? {};
  return { ...container, image, resources };
}

function offerWorkloadApi(container: V1Container): void {
  container.volumeMounts = mergeByName(container.volumeMounts, [{ ...WORKLOAD_API_MOUNT, readOnly: true }]);
  container.env = mergeByName(container.env, [
    { name: "SPIFFE_ENDPOINT_SOCKET", value: `unix://${WORKLOAD_API_SOCKET}` },
  ]);
}

function mergeByName<T extends { name?: string }>(present: T[] | undefined, added: T[]): T[] {
  return [...(present ?? []).filter(({ name }) => !added.some((item) => item.name === name)), ...added];
}
