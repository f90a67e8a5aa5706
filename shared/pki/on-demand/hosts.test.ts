import fc from "fast-check";
import { expect, test } from "vitest";
import { isCacheName } from "./cache.ts";
import { compilePolicy, entryName, normalizeDomain } from "./hosts.ts";

test.each([
  ["Shop.Test.", "shop.test"],
  ["*.Shop.test", "*.shop.test"],
  ["bücher.test", "xn--bcher-kva.test"],
  ["[0:0::1]", "::1"],
])("%s is spelt %s", (written, spelt) => {
  expect(normalizeDomain(written)).toBe(spelt);
});

test.each([
  "",
  "..",
  "a..b",
  "../x",
  "a/b",
  "a%2eb",
  "a b",
  "a:80",
  "*",
  "a.*.b",
  "_.a",
  "-a.b",
  "0x7f.1",
  `${"a".repeat(64)}.b`,
])("%j is no domain", (text) => {
  expect(() => normalizeDomain(text)).toThrow(/is not a domain name/);
});

test("every domain has a cache name, and one of its own", () => {
  const label = fc.stringMatching(/^[a-z][a-z0-9]{0,59}$/);
  const name = fc.array(label, { minLength: 1, maxLength: 4 }).map((labels) => labels.join("."));
  const domain = fc.oneof(
    name,
    name.map((each) => `*.${each}`),
    fc.ipV4(),
    fc.ipV6(),
  );
  const distinct = fc.property(domain, domain, (a, b) => {
    const [first, second] = [normalizeDomain(a), normalizeDomain(b)];
    expect(isCacheName(`${entryName(first)}.pem.revoked`)).toBe(true);
    expect(entryName(first) === entryName(second)).toBe(first === second);
  });
  fc.assert(distinct, { seed: 9 });
  expect(isCacheName(entryName(Array(4).fill("a".repeat(62)).join(".")))).toBe(true);
});

test("a wildcard in a policy covers one label, and a listed name wins over it", async () => {
  const allow = compilePolicy(["*.shop.test", "API.shop.test"]);
  expect([await allow("www.shop.test"), await allow("api.shop.test")]).toEqual(["*.shop.test", "api.shop.test"]);
  for (const host of ["shop.test", "a.b.shop.test", "wwwshop.test"]) {
    await expect(allow(host)).rejects.toMatchObject({ code: "HOST_NOT_ALLOWED" });
  }
});

test("a client cannot talk a function into a wildcard", async () => {
  await expect(compilePolicy((host) => host.endsWith(".shop.test"))("*.shop.test")).rejects.toThrow(/does not allow/);
});
