// Checks a path through the mesh: that its sidecars are up and current, and that policy allows it. It sends no traffic.
import { lookup } from "node:dns/promises";
import { isDeepStrictEqual } from "node:util";
import type { Command } from "commander";
import { meshPorts } from "../../controller/config/ports.ts";
import type { MeshWorkload } from "../../controller/store/workloads.ts";
import { keyOf } from "../../shared/api/kind.ts";
import { messageOf } from "../../shared/log.ts";
import { compileIngress } from "../../shared/policy/ingress.ts";
import { allow, deny, type Verdict } from "../../shared/policy/verdict.ts";
import type { ProxyConfig } from "../../shared/protocol/config.ts";
import { splitName } from "../name.ts";
import { getFromSidecar } from "../sidecar-admin.ts";
import { explainCall, explainEgress } from "./explain.ts";
import type { CompiledMesh } from "./mesh.ts";
import { type RequestOptions, requestFrom } from "./request.ts";

export type Check = Verdict & { subject: string };

export interface ConnectivityOptions extends RequestOptions {
  fromPod: string;
  toPod?: string;
  toService?: string;
  toExtHost?: string;
  toExtPort?: number;
  appProtocol: string;
}

export interface IngressOptions {
  fromService: string;
  toPod: string;
  toService: string;
  toPort: number;
  ingressBackend?: string;
  appProtocol: string;
}

export async function verifyConnectivity(
  command: Command,
  mesh: CompiledMesh,
  options: ConnectivityOptions,
): Promise<Check[]> {
  const source = mesh.workload(options.fromPod);
  const speaksHttp = ["http", "grpc"].includes(options.appProtocol);
  if (options.toExtPort !== undefined) {
    const { toExtHost: host = "", toExtPort: port } = options;
    const request = speaksHttp ? requestFrom(options, host) : undefined;
    // The name is resolved only if some rule goes by address, since it may mean nothing on this machine.
    const byAddress = mesh
      .configOf(source)
      .egress.rules.some((rule) => rule.port === port && rule.protocol !== "http" && rule.ranges.length > 0);
    const address = host && byAddress ? (await lookup(host)).address : host;
    const verdict = explainEgress(mesh, source, { host, address, port }, options.appProtocol, request);
    return [await sidecarIsCurrent(command, mesh, source), { subject: `${source.key} → ${host}:${port}`, ...verdict }];
  }
  if (!options.toPod) throw new Error("give --to-pod, or --to-ext-port for a destination outside the mesh");

  const target = mesh.workload(options.toPod);
  const { namespace } = target;
  const wanted = options.toService && splitName(options.toService)[1];
  const services = mesh.compiler
    .policyOf(namespace)
    .servicesOf(target)
    .filter(({ metadata }) => !wanted || metadata.name === wanted);
  const calls = services.flatMap((service) =>
    meshPorts(service).map(({ port }): Check => {
      const { name } = service.metadata;
      const request = speaksHttp ? requestFrom(options, `${name}.${namespace}:${port}`) : undefined;
      return {
        subject: `${source.key} → ${keyOf(service)}:${port} → ${target.key}`,
        ...explainCall(mesh, source, { namespace, name, port }, request, target),
      };
    }),
  );
  const unselected = deny(
    `${wanted ? `the Service ${wanted} does not select` : "no Service selects"} ${target.key}`,
    "check the selector and the pod's labels",
  );
  const sidecars = await Promise.all([source, target].map((workload) => sidecarIsCurrent(command, mesh, workload)));
  // As in OSM, one open port makes a path; the others are then not the question.
  const open = calls.filter(({ allowed }) => allowed);
  return [
    ...sidecars,
    ...(open.length > 0
      ? open
      : calls.length > 0
        ? calls
        : [{ subject: `${source.key} → ${target.key}`, ...unselected }]),
  ];
}

export async function verifyIngress(command: Command, mesh: CompiledMesh, options: IngressOptions): Promise<Check[]> {
  const target = mesh.workload(options.toPod);
  const subject = `${options.fromService} → ${target.key} port ${options.toPort}`;
  return [await sidecarIsCurrent(command, mesh, target), { subject, ...ingressVerdict(mesh, target, options) }];
}

function ingressVerdict(
  mesh: CompiledMesh,
  target: MeshWorkload,
  { fromService, toService, toPort, ingressBackend, appProtocol }: IngressOptions,
): Verdict {
  const service = splitName(toService)[1];
  const port = mesh
    .configOf(target)
    .inbound.find(({ targetPort, services }) => targetPort === toPort && services.includes(service));
  if (!port)
    return deny(
      `the Service ${service} does not lead to port ${toPort} of ${target.key}`,
      "--to-port is the target port",
    );
  const { ingress } = port;
  if (!ingress)
    return deny(`no IngressBackend covers port ${toPort} of ${service}`, "add one; its port number is the target port");
  if (ingressBackend && splitName(ingressBackend, target.namespace).join("/") !== ingress.name) {
    return deny(`IngressBackend ${ingress.name} covers that port, not ${ingressBackend}`, "add the source there");
  }
  const addresses = mesh.compiler.endpoints.addressesOf(...splitName(fromService));
  // Which certificate the gateway holds cannot be seen from here, so it is taken to be one that is admitted.
  const tls =
    appProtocol === "https"
      ? { serverName: ingress.sniHosts[0]?.replace("*", "any"), names: ingress.principals }
      : undefined;
  const verdicts = addresses.map((address) => compileIngress(ingress).check({ address, tls }));
  return (
    verdicts.find(({ allowed }) => !allowed) ??
    verdicts[0] ??
    deny(`the Service ${fromService} has no endpoints`, "check that the gateway is running")
  );
}

async function sidecarIsCurrent(command: Command, mesh: CompiledMesh, workload: MeshWorkload): Promise<Check> {
  const subject = `the sidecar of ${workload.key}`;
  if (!workload.meshed)
    return { subject, ...deny("the pod has no sidecar", "run postern namespace add, and restart the pod") };
  try {
    const ready = await getFromSidecar(command, workload, "/ready");
    if (ready.status !== 200) throw new Error(ready.body.trim());
    const running: ProxyConfig = JSON.parse((await getFromSidecar(command, workload, "/config_dump")).body);
    if (isDeepStrictEqual(policyIn(running), policyIn(mesh.configOf(workload))))
      return { subject, ...allow("it is ready, and has the current policy") };
    return {
      subject,
      ...deny("its policy is out of date", "try again; if it lasts, check that it can reach the controller"),
    };
  } catch (error) {
    return { subject, ...deny(messageOf(error), "see the sidecar's log") };
  }
}

/** Without endpoints, which may well change between two looks. */
function policyIn({ inbound, egress, services }: ProxyConfig): unknown {
  return [inbound, egress, Object.keys(services).sort()];
}
