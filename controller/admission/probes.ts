// Points the kubelet's probes and HTTP hooks at the sidecar, since it cannot speak mutual TLS to the app's ports.
import { randomUUID } from "node:crypto";
import type { V1Container, V1HTTPGetAction, V1Probe } from "@kubernetes/client-node";
import { POD_PORTS, type ProbeRoute, type ProbeTarget, TCP_PROBE_HEADER } from "../../shared/protocol/pod.ts";

const TCP_PROBE_PATH = "/osm-healthcheck";

/** The kubelet sets a hook no time limit but the pod's grace period. */
const HOOK_TIMEOUT_SECONDS = 3600;

interface Slot {
  handler: V1Probe | undefined;
  port: number;
  path: string;
  timeoutSeconds: number;
}

function slotsOf(container: V1Container): Slot[] {
  const probes = (["liveness", "readiness", "startup"] as const).map((type) => ({
    handler: container[`${type}Probe`],
    port: POD_PORTS[type],
    path: `/osm-${type}-probe/${container.name}`,
    timeoutSeconds: container[`${type}Probe`]?.timeoutSeconds || 1,
  }));
  // A hook has effects, such as draining the app, so its path is known only to those who can read the pod.
  const hooks = (["postStart", "preStop"] as const).map((type) => ({
    handler: container.lifecycle?.[type]?.httpGet && container.lifecycle[type],
    port: POD_PORTS.startup,
    path: `/osm-hook/${randomUUID()}`,
    timeoutSeconds: HOOK_TIMEOUT_SECONDS,
  }));
  return [...probes, ...hooks];
}

/** Undefined for what does not go to this pod's ports: a command, another host, or a port name that is not declared. */
function targetOf({ httpGet, tcpSocket, grpc }: V1Probe, container: V1Container): ProbeTarget | undefined {
  if (grpc) return { type: "grpc", port: grpc.port, service: grpc.service ?? "" };
  const action = httpGet ?? tcpSocket;
  if (!action || action.host) return undefined;
  const port = container.ports?.find(({ name }) => name === action.port)?.containerPort ?? Number(action.port);
  if (!Number.isInteger(port)) return undefined;
  if (!httpGet) return { type: "tcp", port };
  const type = httpGet.scheme === "HTTPS" ? "https" : "http";
  return { type, port, path: httpGet.path ?? "/", headers: httpGet.httpHeaders ?? [] };
}

function actionFor({ port, path, target }: ProbeRoute): V1HTTPGetAction {
  const httpHeaders = target.type === "tcp" ? [{ name: TCP_PROBE_HEADER, value: String(target.port) }] : undefined;
  return { scheme: "HTTP", port, path, httpHeaders };
}

function leadsTo(action: V1HTTPGetAction | undefined, route: ProbeRoute): boolean {
  const { port, path, httpHeaders } = actionFor(route);
  return action?.port === port && action.path === path && action.httpHeaders?.[0]?.value === httpHeaders?.[0]?.value;
}

/** Changes the container in place. `earlier` holds the routes of a pod that has been through the injector before. */
export function redirectProbes(container: V1Container, uncapturedPorts: number[], earlier: ProbeRoute[]): ProbeRoute[] {
  const routes: ProbeRoute[] = [];
  for (const { handler, port, path, timeoutSeconds } of slotsOf(container)) {
    if (!handler) continue;
    const target = earlier.find((route) => leadsTo(handler.httpGet, route))?.target ?? targetOf(handler, container);
    if (!target || uncapturedPorts.includes(target.port)) continue;
    const address = target.type === "tcp" ? { port: POD_PORTS.tcpProbe, path: TCP_PROBE_PATH } : { port, path };
    const route = { ...address, timeoutSeconds, target };
    delete handler.tcpSocket;
    delete handler.grpc;
    handler.httpGet = actionFor(route);
    routes.push(route);
  }
  // TCP probes of one port share a route, and the sidecar takes the first: let that be the most patient.
  return routes.sort((a, b) => b.timeoutSeconds - a.timeoutSeconds);
}
