import { expect, test } from "vitest";
import { MeshRootCertificate, roleOf } from "../../shared/api/mesh-root-certificate.ts";
import { describeProblem, validate } from "../../shared/api/validate.ts";
import { checkRootChange, faultInRoles, type RootChange, wishedSigner } from "./roles.ts";
import { mrc } from "./testing/fixtures.ts";

function verdict(change: Partial<RootChange>): string {
  const problems = checkRootChange({ before: undefined, after: undefined, others: [], trusted: [], ...change });
  return problems.map(describeProblem).join("; ");
}

test("OSM's five steps are admitted, forwards and backwards", () => {
  const rows = ["active inactive", "active passive", "active active", "passive active", "inactive active"];
  for (const order of [rows, rows.toReversed()]) {
    for (const [index, row] of order.slice(1).entries()) {
      const [before, after] = [order[index]!, row].map((roles) =>
        roles.split(" ").map((role, i) => mrc(`r${i}`, role)),
      );
      const changed = before![0]!.spec.role === after![0]!.spec.role ? 1 : 0;
      expect(verdict({ before: before![changed], after: after![changed], others: [after![1 - changed]!] })).toBe("");
    }
  }
  expect(verdict({ after: mrc("new", "passive"), others: [mrc("old", "active")] })).toBe("");
  expect(verdict({ after: mrc("c", "inactive"), others: [mrc("a", "active"), mrc("b", "passive")] })).toBe("");
  expect(verdict({ before: mrc("old", "inactive"), trusted: ["new"] })).toBe("");
});

const two = [mrc("a", "active"), mrc("b", "active")];
test.each<[string, Partial<RootChange>, string]>([
  ["a second active root", { after: mrc("b", "active"), others: [mrc("a", "active")] }, "a is already active"],
  ["a third root in use", { after: mrc("c", "passive"), others: two }, "two roots are in use"],
  ["a third by update", { before: mrc("c", "inactive"), after: mrc("c", "passive"), others: two }, "at most two"],
  ["active to inactive", { before: mrc("c", "active"), after: mrc("c", "inactive") }, "make it passive first"],
  ["inactive to active", { before: mrc("c", "inactive"), after: mrc("c", "active") }, "make it passive first"],
  ["leaving no active root", { before: mrc("a", "active"), after: mrc("a", "passive") }, "no root is active"],
  [
    "another trust domain",
    { before: mrc("a", "active"), after: mrc("a", "active", { trustDomain: "other" }) },
    "spec.trustDomain: cannot be changed",
  ],
  ["deleting a passive root", { before: mrc("a", "passive") }, "cannot be deleted"],
  ["deleting a root that is still trusted", { before: mrc("a", "inactive"), trusted: ["a"] }, "still depend"],
])("%s is refused", (_, change, reason) => {
  expect(verdict(change)).toContain(reason);
});

test("of two active roots, the one that signs goes on signing", () => {
  expect(wishedSigner(two, "b").metadata.name).toBe("b");
  expect(wishedSigner(two, undefined).metadata.name).toBe("a");
});

test("intent is read as the role", () => {
  expect(faultInRoles([mrc("a", undefined as never, { intent: "active" })])).toBeUndefined();
});

test("a role is required, but for a root that OSM 1.2 wrote, which is active", () => {
  const { spec, ...rest } = mrc("a", undefined as never);
  expect(validate(MeshRootCertificate, { ...rest, spec }).ok).toBe(false);
  const adopted = validate(MeshRootCertificate, { ...rest, spec, status: { state: "active" } });
  expect(adopted.ok && roleOf(adopted.resource)).toBe("active");
});
