import { X509Certificate } from "node:crypto";
import { expect, test } from "vitest";
import { nativeProvider } from "../../crypto/native.ts";
import { createCsr } from "../csr.ts";
import { makeCa, makeKey, type TestCa } from "../testing/index.ts";
import { TrustBundle } from "../trust.ts";
import { createRoot, createTresorIssuer } from "./tresor.ts";

const HOUR = 3_600_000;
const names = { commonName: "api.shop.td", dnsNames: ["api.shop.td"], uris: ["spiffe://td/api/shop"] };
const request = { csr: createCsr(makeKey(), names), lifetimeMs: 24 * HOUR };
const tresorOf = (ca: TestCa, now?: () => number) =>
  createTresorIssuer({ chain: [ca.root, ...ca.chain], key: ca.privateKey, now });

test.each(["ecdsa-p256", "ecdsa-p384", "ecdsa-p521", "rsa-2048", "ed25519"] as const)(
  "a new %s root signs what OpenSSL reads as asked",
  async (keyType) => {
    const root = await createRoot({ keyType });
    const chain = await createTresorIssuer(root).issue(request);
    const [leaf, ca] = [chain[0]!, root.chain[0]!].map(({ der }) => new X509Certificate(der));
    expect(chain).toHaveLength(1);
    expect(ca!.subject).toBe("C=US\nL=CA\nO=Open Service Mesh\nCN=osm-ca.openservicemesh.io");
    expect([ca!.ca, leaf!.ca, leaf!.checkIssued(ca!), leaf!.verify(ca!.publicKey)]).toEqual([true, false, true, true]);
    expect(leaf!.subjectAltName).toBe("DNS:api.shop.td, URI:spiffe://td/api/shop");
    expect(leaf!.keyUsage).toEqual(["1.3.6.1.5.5.7.3.1", "1.3.6.1.5.5.7.3.2"]);
  },
);

test("a proxy whose clock is 30 s behind accepts a new root and leaf; further behind, it is told the times", async () => {
  const now = () => Date.UTC(2030, 0, 1, 12);
  const root = await createRoot({ now });
  const [leaf] = await createTresorIssuer({ ...root, now }).issue({ ...request, lifetimeMs: 10_000 });
  const behind = (ms: number) => () =>
    new TrustBundle(root.chain, nativeProvider).verify([leaf!.der], { now: now() - ms });
  expect(behind(30_000)).not.toThrow();
  expect(behind(HOUR)).toThrow(
    "local time is 2030-01-01T11:00:00Z, and it is valid from 2030-01-01T11:55:00Z to 2030-01-01T12:00:10Z",
  );
});

test("as an intermediate, it sends its chain, names the user's root, and ends no later than either", async () => {
  const root = makeCa({ notAfter: Date.now() + HOUR });
  const intermediate = root.intermediate();
  const issuer = tresorOf(intermediate);
  const chain = await issuer.issue(request);
  expect(chain.slice(1)).toEqual(intermediate.chain);
  expect(await issuer.roots()).toEqual([root.root]);
  expect(chain[0]!.notAfter).toBe(root.root.notAfter);
});

test("an expired CA signs nothing and says why", async () => {
  const ca = makeCa({ commonName: "Old", notAfter: Date.UTC(2040, 0) });
  await expect(tresorOf(ca, () => Date.UTC(2041, 0)).issue(request)).rejects.toMatchObject({
    code: "ISSUER_EXPIRED",
    message: expect.stringContaining('"CN=Old" expired at 2040-01-01T00:00:00Z (local time is 2041-01-01T00:00:00Z)'),
  });
});

test("a CA that may not sign these names, or at all, says so", async () => {
  const constrained = makeCa().intermediate({ permitted: { uri: ["other"] } });
  await expect(tresorOf(constrained).issue(request)).rejects.toThrow('do not permit "spiffe://td/api/shop"');
  expect(() => tresorOf(makeCa({ isCa: false }))).toThrow("no CA flag");
});

test.each(["#0c0161", 'a,O=b+c\\"'])("the common name %s stays text", async (commonName) => {
  const csr = createCsr(makeKey(), { commonName, dnsNames: ["a.test"] });
  const [leaf] = await tresorOf(makeCa()).issue({ ...request, csr });
  expect(leaf!.subject.attributes.map(({ value }) => value)).toEqual([commonName]);
});
