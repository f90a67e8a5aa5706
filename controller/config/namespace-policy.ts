// One namespace's Services and policies, indexed. It is made anew whenever one of them changes.
import { Namespace, Service } from "../../shared/api/core.ts";
import { byAge } from "../../shared/api/kind.ts";
import { ACCESS_MODE_ANNOTATION, ONBOARDING_ANNOTATION, parseSwitch } from "../../shared/api/labels.ts";
import { IngressBackend, UpstreamTrafficSetting } from "../../shared/api/policy.ts";
import { TrafficSplit, TrafficTarget } from "../../shared/api/smi.ts";
import { parseServiceName } from "../../shared/api/workload.ts";
import { type Account, type PortProtocol, serviceFqdn } from "../../shared/protocol/config.ts";
import type { AccessMode, AccessPolicy } from "../../shared/protocol/policy.ts";
import { meshSettings, type StoreReader } from "../store/store.ts";
import type { MeshWorkload } from "../store/workloads.ts";
import { destinationOf, grantOn, resolveTarget } from "./grants.ts";
import { selects } from "./ports.ts";
import { indexBy, remember } from "./sharing.ts";

export function accessModeOf(store: StoreReader, namespace: string): AccessMode {
  const chosen = store.get(Namespace, "", namespace)?.metadata.annotations[ACCESS_MODE_ANNOTATION];
  // A value that we cannot read must not open anything.
  if (chosen !== undefined) return chosen === "audit" || chosen === "permissive" ? chosen : "enforce";
  const { enableAuditMode, enablePermissiveTrafficPolicyMode } = meshSettings(store).traffic;
  if (enableAuditMode) return "audit";
  return enablePermissiveTrafficPolicyMode ? "permissive" : "enforce";
}

/** A TrafficSplit's name for a Service, which validation has kept within its namespace. */
export function bareName(service: string): string {
  return parseServiceName(service, "")!.name;
}

/** Where several policies claim the same thing, the oldest wins. */
export class NamespacePolicy {
  readonly #store: StoreReader;
  readonly #namespace: string;
  readonly #servicesByLabel: Map<string, Service[]>;
  readonly #targets: Map<Account, TrafficTarget[]>;
  readonly #splits: Map<string, TrafficSplit[]>;
  readonly #settings: Map<string, UpstreamTrafficSetting[]>;
  readonly #ingress: Map<string, IngressBackend[]>;
  readonly #access = new Map<string, AccessPolicy>();

  constructor(store: StoreReader, namespace: string) {
    this.#store = store;
    this.#namespace = namespace;
    // Any one label of a selector is enough to find the few Services that are worth testing in full.
    this.#servicesByLabel = indexBy(store.list(Service, namespace), ({ spec }) =>
      labelPairs(spec.selector ?? {}).slice(0, 1),
    );
    this.#targets = indexBy(store.list(TrafficTarget, namespace), (target) => [destinationOf(target)]);
    this.#splits = indexBy(store.list(TrafficSplit, namespace).toSorted(byAge), ({ spec }) => [bareName(spec.service)]);
    this.#settings = indexBy(store.list(UpstreamTrafficSetting, namespace).toSorted(byAge), ({ spec }) => [spec.host]);
    this.#ingress = indexBy(store.list(IngressBackend, namespace).toSorted(byAge), ({ spec }) =>
      spec.backends.map(({ name, port }) => `${name}:${port.number}`),
    );
  }

  servicesOf(workload: MeshWorkload): Service[] {
    return labelPairs(workload.labels)
      .flatMap((pair) => this.#servicesByLabel.get(pair) ?? [])
      .filter((service) => selects(service, workload))
      .sort((a, b) => (a.metadata.name < b.metadata.name ? -1 : 1));
  }

  splitOf(service: string): TrafficSplit | undefined {
    return this.#splits.get(service)?.[0];
  }

  settingOf(service: string): UpstreamTrafficSetting | undefined {
    return this.#settings.get(serviceFqdn(this.#namespace, service))?.[0];
  }

  ingressOf(service: string, targetPort: number): IngressBackend | undefined {
    return this.#ingress.get(`${service}:${targetPort}`)?.[0];
  }

  accessTo(destination: Account, port: number, protocol: PortProtocol): AccessPolicy {
    return remember(this.#access, `${destination} ${port} ${protocol}`, () => {
      const mode = accessModeOf(this.#store, this.#namespace);
      const onboarding = this.#store.get(Namespace, "", this.#namespace)?.metadata.annotations[ONBOARDING_ANNOTATION];
      const targets = mode === "permissive" ? [] : (this.#targets.get(destination) ?? []).toSorted(byAge);
      const grants = targets.map((target) => grantOn(resolveTarget(this.#store, target), port, protocol));
      return { mode, allowPlaintext: parseSwitch(onboarding) === true, destination, port, grants };
    });
  }
}

function labelPairs(labels: Record<string, string>): string[] {
  return Object.entries(labels).map(([key, value]) => `${key}=${value}`);
}
