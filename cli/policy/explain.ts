// Follows one call as the two sidecars would, with their own decision code.
import { meshPorts } from "../../controller/config/ports.ts";
import type { MeshWorkload } from "../../controller/store/workloads.ts";
import { Namespace, Service } from "../../shared/api/core.ts";
import { keyOf } from "../../shared/api/kind.ts";
import { ACCESS_MODE_ANNOTATION } from "../../shared/api/labels.ts";
import { MESH_CONFIG_NAME } from "../../shared/api/mesh-config.ts";
import { closest } from "../../shared/api/spelling.ts";
import { compileAccess } from "../../shared/policy/access.ts";
import { compileEgress } from "../../shared/policy/egress.ts";
import { compileIngress } from "../../shared/policy/ingress.ts";
import type { PolicyRequest } from "../../shared/policy/routes.ts";
import { allow, deny, type Verdict } from "../../shared/policy/verdict.ts";
import {
  type InboundPort,
  type OutboundService,
  type ServiceEndpoint,
  serviceKey,
} from "../../shared/protocol/config.ts";
import type { CompiledMesh } from "./mesh.ts";

export interface Destination {
  namespace: string;
  name: string;
  port: number;
}

export interface Explanation extends Verdict {
  /** What else shapes the call, such as a split or a retry. */
  notes: string[];
}

/** `request` is absent for a connection that is not HTTP. With `only`, the call is taken to land on that pod. */
export function explainCall(
  mesh: CompiledMesh,
  source: MeshWorkload,
  to: Destination,
  request: PolicyRequest | undefined,
  only?: MeshWorkload,
): Explanation {
  const key = serviceKey(to.namespace, to.name, to.port);
  const { entries } = mesh.compiler.catalog();
  const whole = entries.get(key)?.service;
  if (!whole) return { ...outsideTheMesh(mesh, source, to, request), notes: [] };

  // A sidecar is given only the endpoints that admit it. When it has none, each of the others can say why.
  const view = source.meshed ? mesh.configOf(source).services : {};
  const granted = view[key];
  const apex = granted ?? whole;
  const backends =
    source.meshed && apex.split
      ? apex.split.flatMap(({ service }) => (granted ? view[service] : entries.get(service)?.service) ?? [])
      : [apex];
  const endpoints = backends.flatMap((backend) => backend.endpoints);
  const landings = only
    ? [...endpoints, ...whole.endpoints]
        .filter(({ pod }) => pod === only.pod && only.namespace === to.namespace)
        .slice(0, 1)
    : endpoints.filter(({ ready }) => ready);
  const verdicts = landings.map((endpoint) => {
    const reachable = !source.meshed || (granted !== undefined && endpoints.includes(endpoint));
    return atEndpoint(mesh, source, endpoint, request, reachable);
  });
  const worst =
    verdicts.find(({ allowed }) => !allowed) ?? verdicts.find(({ decision }) => decision === "audited") ?? verdicts[0];
  const verdict =
    worst ??
    deny(
      only ? `${only.key} is not an endpoint of ${key}` : `${key} has no ready endpoints`,
      "check the Service's selector and target port, and its pods' readiness",
    );

  const policy = mesh.compiler.policyOf(to.namespace);
  const shaping = [apex.split && policy.splitOf(to.name), policy.settingOf(to.name)].flatMap((one) =>
    one ? `${one.kind} ${keyOf(one)}` : [],
  );
  const admitting = verdicts.filter(({ allowed }) => allowed).length;
  const partly =
    admitting > 0 && admitting < verdicts.length ? [`${admitting} of ${verdicts.length} endpoints would allow it`] : [];
  return {
    ...verdict,
    resources: [
      ...new Set([
        modeResource(mesh, to.namespace),
        `Service ${to.namespace}/${to.name}`,
        ...shaping,
        ...verdicts.flatMap(({ resources }) => resources),
      ]),
    ],
    notes: [...partly, ...notesOn(apex)],
  };
}

/** What the receiving sidecar says to a caller on one of its ports. */
export function atPort(
  source: MeshWorkload,
  { access, ingress, protocol }: InboundPort,
  request: PolicyRequest | undefined,
): Verdict {
  if (source.meshed) {
    const caller = compileAccess(access).forCaller(source.account);
    return request && protocol !== "tcp" ? caller.check(request) : caller.opaque;
  }
  const admitted = ingress && compileIngress(ingress).check({ address: source.addresses[0] ?? "" });
  if (admitted?.allowed) return admitted;
  if (access.allowPlaintext) return allow("onboarding admits callers that have no sidecar");
  return (
    admitted ??
    deny(`${source.key} has no sidecar`, "add it to the mesh, admit it with an IngressBackend, or turn on onboarding")
  );
}

/** A call out of the mesh. `host` is the name that the app asked for, and `address` what it resolved to. */
export function explainEgress(
  mesh: CompiledMesh,
  source: MeshWorkload,
  to: { host: string; address: string; port: number },
  protocol: string,
  request?: PolicyRequest,
): Verdict {
  if (!source.meshed) return allow(`${source.key} has no sidecar, so the mesh does not see the call`);
  const decision = compileEgress(mesh.configOf(source).egress).decide(to.address, to.port);
  if (!decision.inspect) return decision.verdict;
  if (protocol === "https") return decision.checkServerName(to.host);
  return request ? decision.checkRequest(request) : decision.verdict;
}

function atEndpoint(
  mesh: CompiledMesh,
  source: MeshWorkload,
  endpoint: ServiceEndpoint,
  request: PolicyRequest | undefined,
  reachable: boolean,
): Verdict {
  const target = mesh.workload(`${endpoint.namespace}/${endpoint.pod}`);
  const notGranted = deny(
    `no TrafficTarget lets ${source.account} reach ${target.account}`,
    `add a TrafficTarget with destination ${target.account} and source ${source.account}`,
  );
  if (!endpoint.account)
    return reachable
      ? allow(`${target.key} has no sidecar, so it is called in plaintext and checks nothing`)
      : notGranted;
  const port = mesh.configOf(target).inbound.find(({ targetPort }) => targetPort === endpoint.targetPort);
  if (!port)
    return deny(
      `no Service that selects ${target.key} leads to its port ${endpoint.targetPort}`,
      "give the Service a selector",
    );
  const verdict = atPort(source, port, request);
  return verdict.allowed && !reachable ? notGranted : verdict;
}

function outsideTheMesh(
  mesh: CompiledMesh,
  source: MeshWorkload,
  { namespace, name, port }: Destination,
  request: PolicyRequest | undefined,
): Verdict {
  const service = mesh.store.get(Service, namespace, name);
  if (!service) {
    const meant = closest(
      `${name}.${namespace}`,
      mesh.store.list(Service).map(({ metadata }) => `${metadata.name}.${metadata.namespace}`),
    );
    return deny(`there is no Service ${name} in ${namespace}`, meant ? `did you mean ${meant}?` : "create it");
  }
  const ports = meshPorts(service).map((one) => one.port);
  if (ports.length > 0 && !ports.includes(port)) {
    return deny(`the Service ${keyOf(service)} has no TCP port ${port}`, `its ports are ${ports.join(", ")}`, [
      `Service ${keyOf(service)}`,
    ]);
  }
  if (source.local)
    return deny(`the Service ${keyOf(service)} leads to no Workload`, "give it a selector and a TCP port");
  const to = { host: `${name}.${namespace}`, address: service.spec.clusterIP ?? "", port };
  const verdict = explainEgress(mesh, source, to, "", request);
  return { ...verdict, reason: `the Service ${keyOf(service)} is outside the mesh: ${verdict.reason}` };
}

function modeResource({ store }: CompiledMesh, namespace: string): string {
  const own = store.get(Namespace, "", namespace)?.metadata.annotations[ACCESS_MODE_ANNOTATION] !== undefined;
  return own ? `Namespace ${namespace}` : `MeshConfig ${store.controlPlaneNamespace}/${MESH_CONFIG_NAME}`;
}

function notesOn({ split, retry, limits }: OutboundService): string[] {
  return [
    split && `split between ${split.map(({ service, weight }) => `${service} (weight ${weight})`).join(" and ")}`,
    retry && `retried up to ${retry.numRetries} times on ${retry.retryOn.join(", ")}`,
    limits && `limited to ${JSON.stringify(limits)}`,
  ].filter((note) => note !== undefined);
}
