// Policies that claim the same thing.
import { byAge, type Kind, keyOf, type Resource } from "../../shared/api/kind.ts";
import { IngressBackend, Retry, UpstreamTrafficSetting } from "../../shared/api/policy.ts";
import { TrafficSplit } from "../../shared/api/smi.ts";
import type { Problem } from "../../shared/api/validate.ts";
import type { StoreReader } from "../store/store.ts";
import { bareName } from "./namespace-policy.ts";
import { indexBy } from "./sharing.ts";

export interface Conflict {
  /** What both claim, in words. */
  claim: string;
  winner: Resource;
  loser: Resource;
}

export const EXCLUSIVE_KINDS: readonly Kind[] = [IngressBackend, TrafficSplit, UpstreamTrafficSetting, Retry];

function claimsOf(resource: Resource): string[] {
  const { namespace } = resource.metadata;
  switch (resource.kind) {
    case IngressBackend.kind:
      return (resource as IngressBackend).spec.backends.map(
        ({ name, port }) => `port ${port.number} of ${namespace}/${name}`,
      );
    case TrafficSplit.kind:
      return [`the Service ${namespace}/${bareName((resource as TrafficSplit).spec.service)}`];
    case UpstreamTrafficSetting.kind: {
      // One for an outside host is chosen by name, so there may be several.
      const { host } = (resource as UpstreamTrafficSetting).spec;
      return host.endsWith(".svc.cluster.local") ? [`the host ${host}`] : [];
    }
    case Retry.kind: {
      const { source, destinations } = (resource as Retry).spec;
      return destinations.map((to) => `calls from ${source.namespace}/${source.name} to ${to.namespace}/${to.name}`);
    }
    default:
      return [];
  }
}

/** Among resources of one kind. The oldest wins. */
export function conflictsAmong(resources: readonly Resource[]): Conflict[] {
  return [...indexBy(resources.toSorted(byAge), claimsOf)].flatMap(([claim, [winner, ...losers]]) =>
    losers.map((loser) => ({ claim, winner: winner!, loser })),
  );
}

/** Why admission must refuse this resource. As in OSM, only IngressBackends are; other kinds say so in their status. */
export function findConflicts(store: StoreReader, kind: Kind, resource: Resource): Problem[] {
  if (kind !== IngressBackend) return [];
  const claims = claimsOf(resource);
  const others = store.list(kind, resource.metadata.namespace).filter((other) => keyOf(other) !== keyOf(resource));
  return others.flatMap((other) =>
    claimsOf(other)
      .filter((claim) => claims.includes(claim))
      .map((claim) => ({
        path: ["spec", "backends", claims.indexOf(claim)],
        message: `${kind.kind} ${keyOf(other)} already covers ${claim}; add the sources there`,
      })),
  );
}
