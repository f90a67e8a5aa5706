import { setTimeout as sleep } from "node:timers/promises";
import { expect, test, vi } from "vitest";
import { createCsr } from "./csr.ts";
import { publicKeyOf } from "./keys.ts";
import { type CertificateOptions, makeCa, makeKey } from "./testing/index.ts";
import { type Authority, verifiedIssuer } from "./verified.ts";

const DAY = 86_400_000;
const ca = makeCa();
const key = makeKey();
const names = { commonName: "a", dnsNames: ["a.test"], uris: ["spiffe://td/a/b"] };
const request = { csr: createCsr(key, names), lifetimeMs: DAY };
const sign = (options: CertificateOptions = {}, by = ca) => by.certify(publicKeyOf(key), { ...names, ...options });

test.each([
  ["another key", () => ca.leaf(names).chain, "not for the key"],
  ["a missing name", () => sign({ dnsNames: [] }), 'lacks the name "DNS:a.test"'],
  ["a dropped URI", () => sign({ uris: [] }), "signs no such URIs"],
  ["an added name", () => sign({ dnsNames: ["a.test", "b.test"] }), 'also names "DNS:b.test"'],
  ["a CA flag", () => sign({ isCa: true }), "is a CA's"],
  ["another CA", () => sign({}, makeCa()), "does not verify"],
  ["dates in the past", () => sign({ notAfter: Date.now() - 5000 }), "has expired"],
  ["dates in the future", () => sign({ notBefore: Date.now() + DAY / 2 }), "not valid yet"],
])("an answer with %s is refused", async (_, answer, message) => {
  const issuer = verifiedIssuer({ name: "X", issue: async () => answer(), roots: async () => [ca.root] });
  await expect(issuer.issue(request)).rejects.toThrow(message);
});

test("a chain is put in order without its root, which must be among those given", async () => {
  const chain = sign({}, ca.intermediate());
  const authority = { name: "X", issue: async () => [ca.root, ...chain.toReversed()] };
  expect(await verifiedIssuer(authority).issue(request)).toEqual(chain);
  await expect(verifiedIssuer(authority, { roots: makeCa().cert }).issue(request)).rejects.toThrow("does not verify");
});

test("an authority that signs past its own end is asked for less", async () => {
  const ending = makeCa({ notAfter: Date.now() + DAY / 2 });
  const issue = vi.fn<Authority["issue"]>(async ({ lifetimeMs }) => [
    ...sign({ notAfter: Date.now() + lifetimeMs - 60_000 }, ending),
    ending.root,
  ]);
  const issuer = verifiedIssuer({ name: "X", issue });
  for (const calls of [2, 3]) {
    expect((await issuer.issue(request))[0]!.notAfter).toBeLessThanOrEqual(ending.root.notAfter);
    expect(issue).toHaveBeenCalledTimes(calls);
  }
});

test("a slow authority is given up on, and a lifetime under 10 s never reaches it", async () => {
  const issuer = verifiedIssuer({ name: "X", issue: () => new Promise(() => {}) }, { timeoutMs: 10 });
  await expect(issuer.issue(request)).rejects.toMatchObject({ code: "ISSUER_UNAVAILABLE" });
  await expect(issuer.issue({ ...request, lifetimeMs: 9999 })).rejects.toThrow("at least 10 s");
});

test("a request without a common name allows no other name either", async () => {
  const issue = async () => [...sign({ dnsNames: ["undefined"] }), ca.root];
  const csr = createCsr(key, { uris: names.uris });
  await expect(verifiedIssuer({ name: "X", issue }).issue({ ...request, csr })).rejects.toThrow("also names");
});

test.each([Infinity, 30 * DAY])(
  "a time-out of %d ms, which no timer holds, does not end at once",
  async (timeoutMs) => {
    const issue = () => sleep(10, [...sign(), ca.root]);
    expect(await verifiedIssuer({ name: "X", issue }, { timeoutMs }).issue(request)).toHaveLength(1);
  },
);
