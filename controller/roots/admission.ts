import { setTimeout as sleep } from "node:timers/promises";
import { MeshRootCertificate } from "../../shared/api/mesh-root-certificate.ts";
import type { Problem } from "../../shared/api/validate.ts";
import type { Store } from "../store/store.ts";
import { checkRootChange } from "./roles.ts";
import { stateDocument } from "./state.ts";

/** For the cache to learn of a root that was created a moment ago. */
const CATCH_UP_MS = 300;

/** Why a MeshRootCertificate may not be created (no `before`), changed or deleted (no `after`). */
export async function reviewRootChange(
  store: Store,
  before: MeshRootCertificate | undefined,
  after: MeshRootCertificate | undefined,
): Promise<Problem[]> {
  const { name, namespace } = (after ?? before)!.metadata;
  if (namespace !== store.controlPlaneNamespace) {
    const message = `must be ${store.controlPlaneNamespace}: roots elsewhere are not read`;
    return before ? [] : [{ path: ["metadata", "namespace"], message }];
  }
  // Steps may be applied back to back, faster than the cache follows, so the others are read afresh.
  const review = async (): Promise<Problem[]> => {
    const listed = store.list(MeshRootCertificate, namespace).filter(({ metadata }) => metadata.name !== name);
    const others = await Promise.all(
      listed.map(({ metadata }) => store.fetch(MeshRootCertificate, namespace, metadata.name)),
    );
    const state = after ? undefined : await stateDocument(store).fetch();
    const trusted = state?.roots.map((root) => root.name) ?? [];
    return checkRootChange({ before, after, others: others.filter((other) => other !== undefined), trusted });
  };
  if ((await review()).length === 0) return [];
  await sleep(CATCH_UP_MS);
  return review();
}
