// MeshAccessLog: every policy that covers a workload counts, and for each kind of traffic the last list of backends wins.
import { KUMA_HTTP_FORMAT, KUMA_TCP_FORMAT } from "../../shared/access-log/defaults.ts";
import { Service } from "../../shared/api/core.ts";
import { byAge } from "../../shared/api/kind.ts";
import { matchesSelector } from "../../shared/api/labels.ts";
import { type LogBackend, type MeshAccessLog, TARGET_KINDS, type TargetRef } from "../../shared/api/mesh-access-log.ts";
import { parseHostPort } from "../../shared/api/workload.ts";
import {
  type AccessLog,
  type Destination,
  isDestination,
  kumaServiceName,
  type LogSink,
} from "../../shared/protocol/telemetry.ts";
import { selects } from "../config/ports.ts";
import type { StoreReader } from "../store/store.ts";
import type { MeshWorkload } from "../store/workloads.ts";
import { sinkAddress } from "./sink-address.ts";

/** Kuma's own control plane namespace, which its users' manifests name. Policies there cover the whole mesh. */
const KUMA_NAMESPACE = "kuma-system";
export const KUMA_MESH_LABEL = "kuma.io/mesh";

export type ServicePort = Required<Destination>;

const specificity = ({ kind }: TargetRef): number => TARGET_KINDS.indexOf(kind);

export function isMeshWide({ metadata: { namespace } }: MeshAccessLog, store: StoreReader): boolean {
  return namespace === KUMA_NAMESPACE || namespace === store.controlPlaneNamespace;
}

/** Weakest first: by target, then the mesh's before a namespace's, then the newest before the oldest. */
export function inOverrideOrder(policies: MeshAccessLog[], store: StoreReader): MeshAccessLog[] {
  return policies.toSorted(
    (a, b) =>
      specificity(a.spec.targetRef) - specificity(b.spec.targetRef) ||
      Number(isMeshWide(b, store)) - Number(isMeshWide(a, store)) ||
      byAge(b, a),
  );
}

export function servicesOf(workload: MeshWorkload, store: StoreReader): ServicePort[] {
  const { namespace } = workload;
  return store
    .list(Service, namespace)
    .filter((service) => selects(service, workload))
    .flatMap(({ metadata: { name }, spec }) => spec.ports.map(({ port }) => ({ namespace, name, port })))
    .sort((a, b) => a.name.localeCompare(b.name) || a.port - b.port);
}

/** A workload that no Service selects is known by its `app` label, its owner or its own name. */
export function appOf({ labels, name, pod }: MeshWorkload): string {
  return labels.app ?? labels["app.kubernetes.io/name"] ?? (name === "unknown" ? pod : name);
}

export function kumaNameOf(workload: MeshWorkload, services: ServicePort[]): string {
  return kumaServiceName(services[0] ?? { namespace: workload.namespace, name: appOf(workload) });
}

/** Reads `backend` and Kuma's long form, `backend_shop_svc_8080`. */
function destinationOf({ name = "", namespace }: Pick<TargetRef, "name" | "namespace">): Destination {
  const [, service, inNamespace, port] = /^([^_]+)_([^_]+)_svc(?:_(\d+))?$/.exec(name) ?? [];
  return service
    ? { namespace: inNamespace, name: service, port: port ? Number(port) : undefined }
    : { namespace, name };
}

export function covers(policy: MeshAccessLog, workload: MeshWorkload, services: ServicePort[]): boolean {
  const { kind, tags = {} } = policy.spec.targetRef;
  const { "kuma.io/service": serviceTag, ...labelTags } = tags;
  const names = services.length > 0 ? services : [{ namespace: workload.namespace, name: appOf(workload) }];
  const isService = (wanted: Destination): boolean => names.some((service) => isDestination(wanted, service));
  return (
    (!kind.includes("Service") || isService(destinationOf(policy.spec.targetRef))) &&
    (serviceTag === undefined || isService(destinationOf({ name: serviceTag }))) &&
    matchesSelector(labelTags, { ...workload.labels, "k8s.kuma.io/namespace": workload.namespace })
  );
}

type Rule = NonNullable<MeshAccessLog["spec"]["to"]>[number];

/** `policies` are those that cover the workload, in override order. */
export function compileMeshAccessLogs(policies: MeshAccessLog[]): AccessLog[] {
  const rulesOf = (side: "from" | "to"): { rule: Rule; namespace: string }[] =>
    policies.flatMap(({ metadata: { namespace }, spec }) =>
      (spec[side] ?? []).filter((rule) => rule.default.backends).map((rule) => ({ rule, namespace })),
    );
  const logsOf = ({ rule, namespace }: { rule: Rule; namespace: string }, scope: Partial<AccessLog>): AccessLog[] =>
    rule.default.backends!.map((backend) => ({ ...compileBackend(backend, namespace), ...scope }));

  const from = rulesOf("from").at(-1);
  const logs = from ? logsOf(from, { direction: "inbound" }) : [];

  // A rule for one Service beats a rule for the mesh. Each leaves out the destinations of those that beat it.
  const strongestFirst = rulesOf("to")
    .sort((a, b) => specificity(a.rule.targetRef) - specificity(b.rule.targetRef))
    .reverse();
  const taken: Destination[] = [];
  for (const entry of strongestFirst) {
    const to = entry.rule.targetRef.kind === "Mesh" ? undefined : destinationOf(entry.rule.targetRef);
    logs.push(...logsOf(entry, { direction: "outbound", to, exceptTo: taken.length > 0 ? [...taken] : undefined }));
    if (!to) break;
    taken.push(to);
  }
  return logs;
}

function compileBackend({ file, tcp }: LogBackend, namespace: string): AccessLog {
  const { plain, json } = (file ?? tcp)?.format ?? {};
  const sink = file ? fileSink(file.path) : tcpSink(tcp!.address, namespace);
  if (plain) return { sink, format: { text: plain } };
  if (!json) return { sink, format: KUMA_HTTP_FORMAT, tcpFormat: KUMA_TCP_FORMAT };
  return { sink, format: { json: Object.fromEntries(json.map(({ key, value }) => [key, value])), typed: false } };
}

function fileSink(path: string): LogSink {
  return path === "/dev/stdout" ? { type: "stdout" } : { type: "file", path };
}

function tcpSink(address: string, namespace: string): LogSink {
  const { host, port } = parseHostPort(address)!;
  return { type: "tcp", ...sinkAddress(host, port, namespace) };
}
