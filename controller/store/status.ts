import { isDeepStrictEqual } from "node:util";
import type { Condition } from "../../shared/api/fields.ts";
import type { Kind, Resource } from "../../shared/api/kind.ts";
import type { Store } from "./store.ts";

/** Raised when a stored status changes its meaning, so that a later release can tell what it reads. */
const STATUS_FORMAT_VERSION = 1;

export type NewCondition = Pick<Condition, "type" | "status" | "reason" | "message">;

interface CommonStatus {
  formatVersion?: number;
  observedGeneration?: number;
  conditions?: Condition[];
}
type WithStatus = Resource & { status?: CommonStatus };

/** The fields that every status has. A condition keeps its transition time for as long as its status is the same. */
export function withConditions(resource: WithStatus, conditions: NewCondition[], now: Date = new Date()): CommonStatus {
  const observedGeneration = resource.metadata.generation;
  return {
    formatVersion: STATUS_FORMAT_VERSION,
    observedGeneration,
    conditions: conditions.map((next) => {
      const last = resource.status?.conditions?.find(
        ({ type, status }) => type === next.type && status === next.status,
      );
      const lastTransitionTime = last?.lastTransitionTime ?? now.toISOString().replace(/\.\d+Z$/, "Z");
      return { ...next, lastTransitionTime, observedGeneration };
    }),
  };
}

/** Writes the status worked out for `resource`, if this replica leads and it differs from the one already there. */
export async function reportStatus<T extends WithStatus>(
  store: Store,
  kind: Kind<T>,
  resource: T,
  fields: Omit<NonNullable<T["status"]>, keyof CommonStatus>,
  conditions: NewCondition[],
): Promise<void> {
  const next = (current: T): T["status"] | undefined => {
    // A newer spec has its own status coming.
    if (current.metadata.generation !== resource.metadata.generation) return undefined;
    const status = JSON.parse(JSON.stringify({ ...fields, ...withConditions(current, conditions) }));
    return isDeepStrictEqual(status, current.status) ? undefined : status;
  };
  if (store.isLeader() && next(resource)) {
    await store.updateStatus(kind, resource.metadata.namespace, resource.metadata.name, next);
  }
}
