import { expect, test } from "vitest";
import { DEFAULT_MESH_SETTINGS } from "../../shared/api/mesh-config.ts";
import { Revocation } from "../../shared/api/revocation.ts";
import { type ProxyRecord, withIssued, withReport } from "./ledger-records.ts";
import { type Census, listParties } from "./parties.ts";
import { renewalDue } from "./renewal-policy.ts";
import { listRevoked } from "./revocations.ts";
import { NO_ORDERS, noFollowers } from "./state.ts";
import { root, settled } from "./testing/fixtures.ts";

const holder = { uid: "u", namespace: "shop", pod: "api-1", serviceAccount: "api" };
const certificate = (n: number) => ({
  serial: `0${n}`,
  root: "a",
  notAfter: n * 1000,
  purpose: "mesh" as const,
  request: n,
});
const revocation = (spec: object) =>
  Revocation.schema.parse({ apiVersion: "", kind: "", metadata: { name: "r" }, spec });
const podRevoked = revocation({ pod: { namespace: "shop", name: "api-1" } });

function parties(census: Partial<Census>) {
  const state = {
    ...settled("a"),
    signingSince: 100,
    roots: ["a", "b"].map((id) => ({ ...root(id), trustedSince: 1 })),
  };
  const nothing = { records: [], followers: noFollowers(), copies: [], revocations: [], orders: NO_ORDERS };
  return listParties({ state, self: "me", now: 200, ...nothing, ...census });
}

test("a proxy is waited for until its certificate expires or it is revoked", () => {
  const records = [withIssued(undefined, holder, certificate(1))];
  expect(parties({ records, now: 999 })).toMatchObject([{ name: "shop/api-1", presents: ["a"] }]);
  expect(parties({ records, now: 1000 })).toEqual([]);
  expect(parties({ records, revocations: [podRevoked] })).toEqual([]);
});

test("a replica that does not follow the signer is given up after a while, but the leader never is", () => {
  const followers = { ...noFollowers(), replicas: { me: 0, other: 0 } };
  expect(parties({ followers }).map(({ presents }) => presents.length)).toEqual([2, 2]);
  expect(parties({ followers, now: 60_000 }).map(({ name }) => name)).toEqual(["me"]);
});

test("a report that arrives late releases no certificate that was issued after it", () => {
  const record = withIssued(withIssued(undefined, holder, certificate(1)), holder, certificate(5));
  const late = withReport({ ...record, epoch: 9 }, holder, { epoch: 2, certificates: [], before: 3 });
  expect(late).toMatchObject({ epoch: 9, held: [{ serial: "05" }], former: [["01", 1000]] });
});

test("revoking a pod covers every certificate that it ever had, in a record of bounded size", () => {
  let record: ProxyRecord | undefined;
  for (let n = 1; n <= 40; n++) record = withIssued(record, holder, certificate(n));
  const { serials, endingBy } = listRevoked([podRevoked], [record!]);
  expect(serials).toEqual(Array.from({ length: 16 }, (_, i) => String(25 + i)));
  expect(endingBy).toEqual([{ account: "shop/api", notAfter: 24_000 }]);
});

test("a serial is revoked however a tool printed it", () => {
  expect(listRevoked([revocation({ serial: "00:AB:01" }), revocation({ serial: "0xab01" })], []).serials).toEqual([
    "ab01",
  ]);
});

test("Tresor's root is due with a third of its life left, or as the policy says", () => {
  const hour = 3_600_000;
  const own = { ...root("a"), notAfter: 90 * hour, trustedSince: 0 };
  const policy = DEFAULT_MESH_SETTINGS.certificate.rootRotation;
  expect(renewalDue(own, policy)).toBe(60 * hour);
  expect(renewalDue(own, { ...policy, renewBefore: "10h" })).toBe(80 * hour);
  expect(renewalDue(own, { ...policy, renewBefore: "100h" })).toBe(60 * hour);
  expect(renewalDue(own, { ...policy, period: "5h" })).toBe(5 * hour);
  expect(renewalDue(own, { enabled: false, period: "5h" })).toBe(Number.POSITIVE_INFINITY);
  expect(renewalDue({ ...own, provider: { certManager: {} } }, policy)).toBe(Number.POSITIVE_INFINITY);
});
