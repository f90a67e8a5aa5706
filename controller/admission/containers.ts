// The containers and volumes that the injector adds.
import type { V1Container, V1ResourceRequirements, V1Volume } from "@kubernetes/client-node";
import type { MeshSettings } from "../../shared/api/mesh-config.ts";
import { BOOTSTRAP_VARIABLE, SIDECAR_NODE_FLAGS, type SidecarBootstrap } from "../../shared/protocol/bootstrap.ts";
import {
  CAPTURE_VARIABLE,
  type CaptureSettings,
  POD_PORTS,
  type ProbeRoute,
  SIDECAR_GID,
  SIDECAR_UID,
} from "../../shared/protocol/pod.ts";
import { CONTROL_PORTS, controllerHost, TRUST_CONFIG_MAP, TRUST_KEY } from "../kubernetes/names.ts";
import { TOKEN_AUDIENCE } from "../store/kubernetes/tokens.ts";

export const INIT_NAME = "osm-init";

const DIST = "/opt/postern/dist";
const TOKEN_SECONDS = 3600;
const START_DEADLINE_SECONDS = 600;
const DEFAULT_RESOURCES = { requests: { cpu: "10m", memory: "64Mi" } };

export const WORKLOAD_API_MOUNT = { name: "postern-workload-api", mountPath: "/run/postern/spiffe" };
export const WORKLOAD_API_SOCKET = `${WORKLOAD_API_MOUNT.mountPath}/agent.sock`;
const IDENTITY_MOUNT = { name: "postern-identity", mountPath: "/run/postern/identity", readOnly: true };
const STATE_MOUNT = { name: "postern-state", mountPath: "/run/postern/state" };
const TMP_MOUNT = { name: "postern-tmp", mountPath: "/tmp" };

export interface ContainerOptions {
  image: string;
  pullPolicy: string;
  controlPlaneNamespace: string;
  settings: MeshSettings;
}

export function meshVolumes(workloadApi: boolean): V1Volume[] {
  const sources = [
    { serviceAccountToken: { path: "token", audience: TOKEN_AUDIENCE, expirationSeconds: TOKEN_SECONDS } },
    { configMap: { name: TRUST_CONFIG_MAP } },
  ];
  return [
    { name: IDENTITY_MOUNT.name, projected: { sources } },
    { name: STATE_MOUNT.name, emptyDir: { medium: "Memory", sizeLimit: "4Mi" } },
    { name: TMP_MOUNT.name, emptyDir: { sizeLimit: "256Mi" } },
    ...(workloadApi ? [{ name: WORKLOAD_API_MOUNT.name, emptyDir: { medium: "Memory", sizeLimit: "1Mi" } }] : []),
  ];
}

function common({ image, pullPolicy, settings }: ContainerOptions): Omit<V1Container, "name"> {
  const { resources } = settings.sidecar;
  return {
    image,
    imagePullPolicy: pullPolicy,
    resources: resources?.requests || resources?.limits ? (resources as V1ResourceRequirements) : DEFAULT_RESOURCES,
    terminationMessagePolicy: "FallbackToLogsOnError",
  };
}

export function initContainer(options: ContainerOptions, capture: CaptureSettings): V1Container {
  const privileged = options.settings.sidecar.enablePrivilegedInitContainer;
  return {
    name: INIT_NAME,
    ...common(options),
    command: ["node", `${DIST}/sidecar/capture/main.js`],
    env: [{ name: CAPTURE_VARIABLE, value: JSON.stringify(capture) }],
    securityContext: {
      runAsUser: 0,
      runAsGroup: 0,
      runAsNonRoot: false,
      privileged,
      allowPrivilegeEscalation: privileged,
      readOnlyRootFilesystem: true,
      capabilities: { drop: ["ALL"], add: ["NET_ADMIN", "NET_RAW"] },
    },
  };
}

export function sidecarContainer(
  name: string,
  options: ContainerOptions,
  probes: ProbeRoute[],
  workloadApi: boolean,
): V1Container {
  const host = controllerHost(options.controlPlaneNamespace);
  const bootstrap: SidecarBootstrap = {
    controller: { host, port: CONTROL_PORTS.stream, serverName: host },
    tokenFile: `${IDENTITY_MOUNT.mountPath}/token`,
    trustFile: `${IDENTITY_MOUNT.mountPath}/${TRUST_KEY}`,
    trustCacheFile: `${STATE_MOUNT.mountPath}/${TRUST_KEY}`,
    admin: { host: "127.0.0.1", port: POD_PORTS.admin },
    metrics: { host: "::", port: POD_PORTS.metrics },
    workloadApiSocket: workloadApi ? WORKLOAD_API_SOCKET : undefined,
    probes,
  };
  const ready = { httpGet: { path: "/ready", port: POD_PORTS.metrics }, timeoutSeconds: 5 };
  return {
    name,
    ...common(options),
    // A native sidecar: it starts before the containers after it, and stops once they have.
    restartPolicy: "Always",
    command: ["node", ...SIDECAR_NODE_FLAGS, `${DIST}/sidecar/main.js`],
    // The kubelet would expand $(NAME) in a probe's path or header.
    env: [{ name: BOOTSTRAP_VARIABLE, value: JSON.stringify(bootstrap).replaceAll("$", "\\u0024") }],
    ports: [
      { name: "proxy-admin", containerPort: POD_PORTS.admin },
      { name: "proxy-inbound", containerPort: POD_PORTS.inbound },
      { name: "proxy-metrics", containerPort: POD_PORTS.metrics },
    ],
    startupProbe: { ...ready, periodSeconds: 1, failureThreshold: START_DEADLINE_SECONDS },
    readinessProbe: { ...ready, periodSeconds: 10 },
    volumeMounts: [IDENTITY_MOUNT, STATE_MOUNT, TMP_MOUNT, ...(workloadApi ? [WORKLOAD_API_MOUNT] : [])],
    securityContext: {
      runAsUser: SIDECAR_UID,
      runAsGroup: SIDECAR_GID,
      runAsNonRoot: true,
      allowPrivilegeEscalation: false,
      readOnlyRootFilesystem: true,
      capabilities: { drop: ["ALL"] },
      seccompProfile: { type: "RuntimeDefault" },
    },
  };
}

export function isSidecar({ env }: Pick<V1Container, "env">): boolean {
  return env?.some(({ name }) => name === BOOTSTRAP_VARIABLE) ?? false;
}

/** The probes that an earlier injection recorded in its sidecar. */
export function recordedProbes(sidecar: V1Container | undefined): ProbeRoute[] {
  try {
    const { probes } = JSON.parse(sidecar?.env?.find(({ name }) => name === BOOTSTRAP_VARIABLE)?.value ?? "{}");
    return probes.filter((route: ProbeRoute) => route.target.port);
  } catch {
    return [];
  }
}
