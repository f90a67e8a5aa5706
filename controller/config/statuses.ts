// Each policy's status: whether it is in force and, if not, why.
import { EndpointSlice, Namespace, Service } from "../../shared/api/core.ts";
import type { PolicyStatus } from "../../shared/api/fields.ts";
import { type Kind, keyOf, type Resource } from "../../shared/api/kind.ts";
import { MeshConfig } from "../../shared/api/mesh-config.ts";
import { Egress, IngressBackend, Retry, UpstreamTrafficSetting } from "../../shared/api/policy.ts";
import { HTTPRouteGroup, TCPRoute, TrafficSplit, TrafficTarget } from "../../shared/api/smi.ts";
import { Workload } from "../../shared/api/workload.ts";
import { type Logger, messageOf } from "../../shared/log.ts";
import { serviceFqdn } from "../../shared/protocol/config.ts";
import { reportStatus } from "../store/status.ts";
import { meshSettings, type Store, type StoreReader } from "../store/store.ts";
import { conflictsAmong } from "./conflicts.ts";
import type { Endpoints } from "./endpoints.ts";
import { resolveTarget } from "./grants.ts";
import { accessModeOf, bareName } from "./namespace-policy.ts";
import { meshPorts } from "./ports.ts";

const BATCH_MS = 250;
const RETRY_MS = 5000;

type Policy = Resource & { status?: PolicyStatus };

export interface Assessment {
  kind: Kind<Policy>;
  policy: Policy;
  /** `unused` is sound, but a mode or a setting keeps it from having any effect. */
  state: "committed" | "unused" | "error";
  reason: string;
}

interface Findings {
  faults: string[];
  unused?: string;
}

type Assess<T> = (policy: T, store: StoreReader, endpoints: Endpoints) => Findings;

const assessTarget: Assess<TrafficTarget> = (target, store) => ({
  faults: resolveTarget(store, target).faults,
  unused:
    accessModeOf(store, target.metadata.namespace) === "permissive" ? "permissive mode admits everyone" : undefined,
});

const assessSplit: Assess<TrafficSplit> = ({ metadata: { namespace }, spec }, store) => {
  const apex = store.get(Service, namespace, bareName(spec.service));
  const faults = apex ? [] : [missing(Service, namespace, spec.service)];
  for (const { service } of spec.backends) {
    const backend = store.get(Service, namespace, bareName(service));
    if (!backend) faults.push(missing(Service, namespace, service));
    else if (apex && !meshPorts(backend).some(({ port }) => meshPorts(apex).some((other) => other.port === port))) {
      faults.push(`skips the backend ${service}, which has none of the port numbers of ${spec.service}`);
    }
  }
  if (!spec.backends.some(({ weight }) => weight > 0)) faults.push("gives no backend any weight");
  return { faults };
};

const assessIngress: Assess<IngressBackend> = ({ metadata, spec }, store, endpoints) => {
  const faults = spec.backends.flatMap(({ name, port: { number } }) => {
    const service = store.get(Service, metadata.namespace, name);
    if (!service) return missing(Service, metadata.namespace, name);
    const targets = meshPorts(service).map(({ port, targetPort = port }) => targetPort);
    const possible = targets.some((target) => target === number || typeof target === "string");
    return possible ? [] : `names port ${number}, but the target ports of ${name} are ${targets.join(", ")}`;
  });
  for (const { kind, namespace, name } of spec.sources) {
    if (kind !== "Service" || endpoints.addressesOf(namespace!, name).length > 0) continue;
    faults.push(`names the source Service ${namespace}/${name}, which has no endpoints`);
  }
  return { faults };
};

const assessEgress: Assess<Egress> = ({ metadata: { namespace }, spec }, store) => ({
  faults: spec.matches.flatMap(({ kind: kindName, name }) => {
    const kind: Kind = kindName === HTTPRouteGroup.kind ? HTTPRouteGroup : UpstreamTrafficSetting;
    return store.get(kind, namespace, name) ? [] : missing(kind, namespace, name);
  }),
  unused: meshSettings(store).traffic.enableEgress
    ? "the MeshConfig's enableEgress lets all outside traffic pass"
    : undefined,
});

const assessRetry: Assess<Retry> = ({ spec }, store) => ({
  faults: spec.destinations.flatMap(({ namespace, name }) =>
    store.get(Service, namespace, name) ? [] : missing(Service, namespace, name),
  ),
  unused:
    meshSettings(store).featureFlags.enableRetryPolicy === false
      ? "the MeshConfig's enableRetryPolicy is false"
      : undefined,
});

const assessSetting: Assess<UpstreamTrafficSetting> = ({ metadata: { namespace, name }, spec }, store) => {
  const service = spec.host.split(".")[0]!;
  const forService = spec.host === serviceFqdn(namespace, service) && store.get(Service, namespace, service);
  const forEgress = store
    .list(Egress, namespace)
    .some((egress) =>
      egress.spec.matches.some((match) => match.kind === UpstreamTrafficSetting.kind && match.name === name),
    );
  const fault = `names the host ${spec.host}, which is not a Service's full name (${serviceFqdn(namespace, "<service>")}), and no Egress names it`;
  return { faults: forService || forEgress ? [] : [fault] };
};

function missing({ kind }: Kind, namespace: string, name: string): string {
  return `names the ${kind} ${name}, which is not in ${namespace}`;
}

const ASSESSORS = new Map<Kind<Policy>, Assess<never>>([
  [TrafficTarget, assessTarget],
  [TrafficSplit, assessSplit],
  [IngressBackend, assessIngress],
  [Egress, assessEgress],
  [Retry, assessRetry],
  [UpstreamTrafficSetting, assessSetting],
]);

export function assessPolicies(
  store: StoreReader,
  endpoints: Endpoints,
  kinds: Iterable<Kind<Policy>> = ASSESSORS.keys(),
): Assessment[] {
  return [...kinds].flatMap((kind) => {
    const policies = store.list(kind).filter(({ metadata }) => store.monitors(metadata.namespace));
    const lost = Map.groupBy(conflictsAmong(policies), ({ loser }) => loser);
    return policies.map((policy): Assessment => {
      const { faults, unused } = ASSESSORS.get(kind)!(policy as never, store, endpoints);
      const conflicts = (lost.get(policy) ?? []).map(
        ({ claim, winner }) => `loses ${claim} to the older ${keyOf(winner)}`,
      );
      if (faults.length + conflicts.length > 0) {
        return { kind, policy, state: "error", reason: `it ${[...faults, ...conflicts].join("; it ")}` };
      }
      return { kind, policy, state: unused ? "unused" : "committed", reason: unused ?? "in force" };
    });
  });
}

/** Keeps the statuses up to date while this replica leads. Returns the way to stop. */
export function reportPolicyStatuses(store: Store, endpoints: Endpoints, log: Logger): () => void {
  const stale = new Set<Kind<Policy>>();
  let timer: NodeJS.Timeout | undefined;
  let stopped = false;

  async function report(): Promise<void> {
    const kinds = store.isLeader() ? [...stale] : [];
    stale.clear();
    let delay = BATCH_MS;
    for (const assessment of assessPolicies(store, endpoints, kinds)) {
      if (stopped) return;
      await write(store, assessment).catch((error) => {
        if (delay === BATCH_MS)
          log.warn(
            `the status of ${assessment.kind.kind} ${keyOf(assessment.policy)} was not written: ${messageOf(error)}`,
          );
        stale.add(assessment.kind);
        delay = RETRY_MS;
      });
    }
    timer = stale.size > 0 && !stopped ? setTimeout(report, delay) : undefined;
  }
  const recheck = (kinds: Iterable<Kind<Policy>> = ASSESSORS.keys()): void => {
    for (const kind of kinds) stale.add(kind);
    timer ??= setTimeout(report, BATCH_MS);
  };

  const causes: Kind[] = [...ASSESSORS.keys(), HTTPRouteGroup, TCPRoute, Service, Namespace, MeshConfig];
  const stops = [
    ...causes.map((kind) => store.subscribe(kind, () => recheck())),
    // Endpoints change all the time, and only an IngressBackend's status depends on them.
    store.subscribe(EndpointSlice, () => recheck([IngressBackend])),
    store.subscribe(Workload, () => recheck([IngressBackend])),
    store.onLeadership(() => recheck()),
  ];
  recheck();
  return () => {
    stopped = true;
    clearTimeout(timer);
    for (const stop of stops) stop();
  };
}

async function write(store: Store, { kind, policy, state, reason }: Assessment): Promise<void> {
  const summary = { committed: "InForce", unused: "NoEffect", error: "Faulty" }[state];
  await reportStatus(store, kind, policy, { currentStatus: state, reason }, [
    { type: "Ready", status: state === "error" ? "False" : "True", reason: summary, message: reason },
  ]);
  if (state === "error" && policy.status?.reason !== reason) {
    store.recordEvent(policy, { type: "Warning", reason: summary, message: reason });
  }
}
