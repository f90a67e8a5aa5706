import { expect, test } from "vitest";
import { checkHost, checkSpiffeId, matchesHost, workloadDnsName, workloadOf, workloadSpiffeId } from "./names.ts";

const named = (names: object) => ({ dnsNames: [], uris: [], ipAddresses: [], ...names });

test.each([
  ["api.shop.test", "API.Shop.test.", true],
  ["*.shop.test", "api.shop.test", true],
  ["*.shop.test", "shop.test", false],
  ["*.shop.test", "a.b.shop.test", false],
  ["*.shop.test", "*.shop.test", false],
  ["a*.shop.test", "api.shop.test", false],
  ["*.test", "shop.test", false],
  ["kafka.test", "\u212aafka.test", false],
  ["10.0.0.1", "10.0.0.1", false],
  ["", "", false],
])("the DNS name %j against the host %j: %s", (name, host, matches) => {
  expect(matchesHost(named({ dnsNames: [name] }), host)).toBe(matches);
});

test("an address matches however it is spelt, and a mismatch names both sides", () => {
  const certificate = named({ ipAddresses: ["10.0.0.1", "2001:db8::1"] });
  for (const host of ["10.0.0.1", "2001:DB8:0:0::1", "[2001:db8::1]"])
    expect(matchesHost(certificate, host)).toBe(true);
  expect(() => checkHost(certificate, "10.0.0.2")).toThrow('names "10.0.0.1", "2001:db8::1", not "10.0.0.2"');
});

test("a SPIFFE ID must be the only URI, and match exactly", () => {
  const id = "spiffe://td/api/shop";
  expect(() => checkSpiffeId(named({ uris: [id] }), ["spiffe://td/x/y", id])).not.toThrow();
  for (const uris of [[], [id, "spiffe://td/web/shop"], [`${id}/`], ["spiffe://td/API/shop"]]) {
    expect(() => checkSpiffeId(named({ uris }), [id])).toThrow(expect.objectContaining({ code: "NAME_MISMATCH" }));
  }
  // A string has `includes` too, and would match any ID that it begins with.
  expect(() => checkSpiffeId(named({ uris: [id] }), `${id}-prod` as never)).toThrow("must be a list");
});

test("workloads are named as OSM names them, and a dot in an account stays a dot", () => {
  const account = { serviceAccount: "pay.v1", namespace: "shop" };
  const [uri, dns] = [workloadSpiffeId(account, "cluster.local"), workloadDnsName(account, "cluster.local")];
  expect([uri, dns]).toEqual(["spiffe://cluster.local/pay.v1/shop", "pay.v1.shop.cluster.local"]);
  for (const names of [{ uris: [uri] }, { dnsNames: [dns] }]) {
    expect(workloadOf(named(names), ["other", "cluster.local"])).toEqual({ ...account, trustDomain: "cluster.local" });
  }
});

test.each([
  ["a foreign URI beside a good DNS name", { uris: ["spiffe://other/a/b"], dnsNames: ["a.b.td"] }],
  ["a longer path", { uris: ["spiffe://td/a/b/c"] }],
  ["a relative path", { uris: ["spiffe://td/../b"] }],
  ["no namespace", { dnsNames: ["a.td"] }],
  ["a wildcard", { dnsNames: ["*.b.td"] }],
  ["two DNS names", { dnsNames: ["a.b.td", "c.d.td"] }],
  ["a name that two trust domains read differently", { dnsNames: ["a.b.new.td"] }],
])("%s names no workload", (_, names) => {
  expect(workloadOf(named(names), ["td", "new.td"])).toBeUndefined();
});
