// What the roles of the MeshRootCertificates ask for, and which edits of them are admitted. All pure.
import { isDeepStrictEqual } from "node:util";
import { byAge } from "../../shared/api/kind.ts";
import { type MeshRootCertificate, roleOf } from "../../shared/api/mesh-root-certificate.ts";
import type { Problem } from "../../shared/api/validate.ts";

const ROLE = ["spec", "role"];

export function inUse(all: readonly MeshRootCertificate[]): MeshRootCertificate[] {
  return all.filter((mrc) => roleOf(mrc) !== "inactive").sort(byAge);
}

/** Why these roles cannot be followed, if they cannot. */
export function faultInRoles(all: readonly MeshRootCertificate[]): string | undefined {
  const used = inUse(all);
  if (used.length > 2) {
    const names = used.map(({ metadata }) => metadata.name).join(", ");
    return `at most two roots may be active or passive, not ${used.length} (${names}); make one inactive`;
  }
  return used.some((mrc) => roleOf(mrc) === "active") ? undefined : "no root is active; make one active";
}

/** Of two active roots, the one that signs goes on signing. */
export function wishedSigner(all: readonly MeshRootCertificate[], signing: string | undefined): MeshRootCertificate {
  const active = inUse(all).filter((mrc) => roleOf(mrc) === "active");
  return active.find(({ metadata }) => metadata.name === signing) ?? active[0]!;
}

export interface RootChange {
  /** Absent for a creation. */
  before: MeshRootCertificate | undefined;
  /** Absent for a deletion. */
  after: MeshRootCertificate | undefined;
  /** Every other MeshRootCertificate. */
  others: readonly MeshRootCertificate[];
  /** The names of those that proxies still trust. */
  trusted: readonly string[];
}

/** OSM's admission rules, and ours that a root in use stays. */
export function checkRootChange({ before, after, others, trusted }: RootChange): Problem[] {
  if (before && after) return checkUpdate(before, after, others);
  if (after) return checkCreation(after, others);
  if (!before) return [];
  if (roleOf(before) !== "inactive") {
    return [{ path: ROLE, message: `a root that is ${roleOf(before)} cannot be deleted; rotate away from it first` }];
  }
  const { name } = before.metadata;
  const message = `proxies still depend on this root; delete it after \`kubectl wait --for=condition=Ready mrc/${name}\``;
  return trusted.includes(name) ? [{ path: [], message }] : [];
}

function checkCreation(created: MeshRootCertificate, others: readonly MeshRootCertificate[]): Problem[] {
  const role = roleOf(created);
  if (role === "inactive") return [];
  const used = inUse(others);
  const rival = used.find((other) => roleOf(other) === role);
  if (used.length >= 2) return [{ path: ROLE, message: "two roots are in use already; create this one as inactive" }];
  if (!rival) return [];
  const instead = role === "active" ? "passive" : "inactive";
  return [{ path: ROLE, message: `${rival.metadata.name} is already ${role}; create this one as ${instead}` }];
}

function checkUpdate(
  before: MeshRootCertificate,
  after: MeshRootCertificate,
  others: readonly MeshRootCertificate[],
): Problem[] {
  const fixed = (["provider", "trustDomain", "spiffeEnabled"] as const)
    .filter((field) => !isDeepStrictEqual(before.spec[field], after.spec[field]))
    .map((field) => ({ path: ["spec", field], message: "cannot be changed; create another root and rotate to it" }));
  const [from, to] = [roleOf(before), roleOf(after)];
  if (fixed.length > 0 || from === to) return fixed;
  if (from !== "passive" && to !== "passive") {
    return [{ path: ROLE, message: `cannot go from ${from} to ${to} directly; make it passive first` }];
  }
  const fault = faultInRoles([...others, after]);
  return fault ? [{ path: ROLE, message: `after this change, ${fault}` }] : [];
}
