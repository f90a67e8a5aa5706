import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, describe, expect, onTestFinished, test, vi } from "vitest";
import * as acme from "../../shared/acme/index.ts";
import { StoredAccount } from "../../shared/acme/stored-account.ts";
import { nativeProvider } from "../../shared/crypto/native.ts";
import * as pki from "../../shared/pki/index.ts";
import { scratchFolder } from "../../shared/pki/on-demand/testing/index.ts";
import { EXTERNAL_ACCOUNT, type Pebble, startPebble } from "./testing/pebble.ts";

const pebble = await startPebble();
afterAll(() => pebble.close());

const http = acme.standaloneHttp01({ host: "127.0.0.1", port: pebble.httpPort });
const tlsAlpn = acme.standaloneTlsAlpn01({ host: "127.0.0.1", port: pebble.tlsPort });
const resolvers = [pebble.resolver];
const provider: acme.DnsProvider = {
  add: async ({ name, value }) => void (await pebble.dns("set-txt", { host: name, value })),
  remove: async ({ name }) => void (await pebble.dns("clear-txt", { host: name })),
};

async function newClient(keyType?: pki.KeyType, { server }: Pebble = pebble) {
  const accountKey = await pki.generateKey(keyType);
  return Object.assign(new acme.AcmeClient({ ...server, accountKey }), { accountKey });
}

async function registered(keyType?: pki.KeyType) {
  const client = await newClient(keyType);
  await client.register({ acceptTerms: true });
  return client;
}

async function verified(chain: readonly pki.Certificate[], root = pebble.roots[0]) {
  const trust = new pki.TrustBundle(pki.readCertificates(root), nativeProvider);
  return (
    await trust.verify(
      chain.map(({ der }) => der),
      { now: Date.now(), usage: "server" },
    )
  ).leaf;
}

describe("accounts", () => {
  test("terms are accepted only when the user says so", async () => {
    const client = await newClient();
    const refuse = vi.fn(() => false);
    for (const acceptTerms of [undefined, false, refuse]) {
      await expect(client.register({ acceptTerms })).rejects.toThrow(/terms of service at "data:.*--accept-tos/);
    }
    expect(refuse).toHaveBeenCalledWith(expect.stringMatching(/^data:/));
    expect(await client.findAccount()).toBeUndefined();
    const account = await client.register({ acceptTerms: async () => true, contact: ["ops@shop.test"] });
    expect(account).toMatchObject({ status: "valid", contact: ["mailto:ops@shop.test"] });
    await client.updateContact(["web@shop.test"]);
    expect(await client.findAccount()).toEqual({ ...account, contact: ["mailto:web@shop.test"] });
  });

  test.each(["ecdsa-p384", "ecdsa-p521", "rsa-2048"] as const)(
    "a key can be changed for %s, and the account closed",
    async (keyType) => {
      const client = await registered();
      const { url } = (await client.findAccount())!;
      const next = await newClient(keyType);
      await client.changeKey(next.accountKey);
      expect(
        await new acme.AcmeClient({ ...pebble.server, accountKey: client.accountKey }).findAccount(),
      ).toBeUndefined();
      expect((await next.findAccount())!.url).toBe(url);
      await next.order(["key.test"], { solvers: [http] });
      expect((await client.deactivate()).status).toBe("deactivated");
      await expect(next.order(["key.test"], { solvers: [http] })).rejects.toThrow(/deactivated/);
    },
  );

  test("a crash in the middle of a key change does not lose the account", async () => {
    const cache = new pki.MemoryCache();
    const stored = () => new StoredAccount({ ...pebble.server, cache, acceptTerms: true });
    const { account } = await stored().open();
    vi.spyOn(cache, "put").mockRejectedValueOnce(new Error("killed"));
    await expect(stored().changeKey()).rejects.toThrow("killed");
    expect((await stored().open()).account.url).toBe(account.url);
    expect(await cache.list()).toHaveLength(1);
  });

  test("a CA that demands external binding, asks for patience, and has profiles", async () => {
    const profiles = { long: { validityPeriod: 7_776_000 }, short: { validityPeriod: 600 } };
    const config = { externalAccountBindingRequired: true, retryAfter: { authz: 1, order: 1 }, profiles };
    const strict = await startPebble({ config });
    onTestFinished(() => strict.close());
    const client = await newClient(undefined, strict);
    await expect(client.register({ acceptTerms: true })).rejects.toThrow(/external account binding/);
    const wrong = { ...EXTERNAL_ACCOUNT, hmacKey: "A".repeat(43) };
    await expect(client.register({ acceptTerms: true, externalAccount: wrong })).rejects.toMatchObject({
      problem: "unauthorized",
    });
    await client.register({ acceptTerms: true, externalAccount: EXTERNAL_ACCOUNT });
    const solvers = [acme.standaloneHttp01({ host: "127.0.0.1", port: strict.httpPort })];
    const [leaf] = (await client.order(["eab.test"], { solvers, profile: "short" })).chain;
    expect(leaf!.notAfter - leaf!.notBefore).toBe(599_000);
    await expect(client.order(["eab.test"], { solvers, profile: "none" })).rejects.toThrow(/profile/);
  });
});

describe("orders", () => {
  test.each([http, tlsAlpn])("$type proves several names and an address", async (solver) => {
    const { chain } = await (await registered()).order(["Shop.test", "bücher.test", "127.0.0.1"], {
      solvers: [solver],
    });
    const { dnsNames, ipAddresses } = await verified(chain);
    expect([dnsNames.toSorted(), ipAddresses]).toEqual([["shop.test", "xn--bcher-kva.test"], ["127.0.0.1"]]);
  });

  test.each([http, tlsAlpn, acme.dns01(provider, { resolvers })])(
    "a wrong answer to $type is refused, with the CA's reason",
    async (solver) => {
      const present: typeof solver.present = (challenge, signal) =>
        solver.present({ ...challenge, keyAuthorization: "x" }, signal);
      const order = (await registered()).order(["wrong.test"], { solvers: [{ ...solver, present }] });
      await expect(order).rejects.toThrow(
        new RegExp(`could not validate "wrong.test" by ${solver.type}: ".+" \\(unauthorized\\)`),
      );
    },
  );

  test("when one kind of challenge cannot get through, the next is tried", async () => {
    const unreachable = new acme.ChallengeResponder().tlsAlpn01;
    await verified((await (await registered()).order(["next.test"], { solvers: [unreachable, http] })).chain);
  });

  test.each([
    ["a hook", () => provider],
    ["a script", () => acme.scriptDnsProvider(pebble.dnsScript)],
  ])("dns-01 by %s proves a wildcard with its domain, and leaves no record", async (_, dns) => {
    const solvers = [acme.dns01(dns(), { resolvers })];
    const { chain } = await (await registered()).order(["*.wild.test", "wild.test"], { solvers });
    expect((await verified(chain)).dnsNames.toSorted()).toEqual(["*.wild.test", "wild.test"]);
    expect(await pebble.txt("_acme-challenge.wild.test")).toEqual([]);
  });

  test("dns-01 follows a CNAME, and waits for a slow provider, but not for ever", async () => {
    await pebble.dns("set-cname", { host: "_acme-challenge.slow.test.", target: "proofs.other.test." });
    const add = vi.fn(async (record, signal) => void setTimeout(() => provider.add(record, signal), 700));
    const client = await registered();
    await client.order(["slow.test"], { solvers: [acme.dns01({ ...provider, add }, { resolvers })] });
    expect(add.mock.calls[0]![0].name).toBe("proofs.other.test.");
    const idle = acme.dns01({ ...provider, add: async () => {} }, { resolvers, propagationTimeoutMs: 1 });
    await expect(client.order(["never.test"], { solvers: [idle] })).rejects.toThrow(/does not show the TXT record/);
  });

  test("what cannot work says why: a failing script, a wildcard without DNS, a name the CA refuses", async () => {
    const script = join(scratchFolder(), "dns.sh");
    const solvers = [acme.dns01(acme.scriptDnsProvider(script), { resolvers })];
    const client = await registered();
    await expect(client.order(["a.test"], { solvers })).rejects.toThrow(/present could not run \(ENOENT\)/);
    writeFileSync(script, '#!/bin/sh\necho "no zone for $2" >&2; exit 3\n', { mode: 0o700 });
    await expect(client.order(["a.test"], { solvers })).rejects.toThrow(
      /exited with 3: "no zone for _acme-challenge.a.test."/,
    );
    await expect(client.order(["*.a.test"], { solvers: [http] })).rejects.toThrow(/offers "dns-.*we have http-01/);
    await expect(client.order(["blocked.test"], { solvers })).rejects.toMatchObject({ problem: "rejectedIdentifier" });
  });

  test("a CSR is signed as it is, under the preferred root where the CA has it", async () => {
    const client = await registered();
    const csr = pki.createCsr(await pki.generateKey("rsa-2048"), { dnsNames: ["csr.test"] });
    const preferredChain = pki.readCertificates(pebble.roots[1])[0]!.subject.commonName;
    const chain = await client.orderForCsr(csr, { solvers: [http], preferredChain });
    expect((await verified(chain, pebble.roots[1])).publicKey).toEqual(pki.readCsr(csr).publicKey);
    await expect(verified(chain)).rejects.toThrow();
    await verified(await client.orderForCsr(csr, { solvers: [http], preferredChain: "No Such Root" }));
  });
});

test("a certificate is revoked by its account or by its own key, and by nobody else", async () => {
  const client = await registered();
  const order = () => client.order(["revoke.test"], { solvers: [http] });
  const [first, second] = await Promise.all([order(), order()]);
  await expect((await registered()).revoke(first.chain[0]!)).rejects.toMatchObject({ problem: "unauthorized" });
  await client.revoke(first.chain[0]!, { reason: "superseded" });
  await client.revoke(first.chain[0]!);
  await (await newClient()).revoke(second.chain[0]!, { key: second.key, reason: "keyCompromise" });
  expect(await pebble.status(first.chain[0]!)).toMatchObject({ Status: "Revoked", Reason: 4 });
  expect(await pebble.status(second.chain[0]!)).toMatchObject({ Status: "Revoked", Reason: 1 });
});

test("renewal information is read, and an order says what it replaces, even a second time", async () => {
  const client = await registered();
  const replaces = (await client.order(["ari.test"], { solvers: [http] })).chain[0]!;
  const { start, end } = (await client.renewalInfo(replaces))!;
  expect(Date.now() < start && end < replaces.notAfter).toBe(true);
  await pebble.urgeRenewal(replaces);
  expect(await client.renewalInfo(replaces)).toMatchObject({ start: 1000, explanationUrl: "https://ca.test/why" });
  for (const _ of [1, 2]) await client.order(["ari.test"], { solvers: [http], replaces });
  expect(pebble.log()).toContain("is a replacement of");
});

test("on-demand certificates for several hosts at once share one account", async () => {
  const cache = new pki.MemoryCache();
  const issuer = acme.createAcmeIssuer({ ...pebble.server, cache, acceptTerms: true, solvers: [http] });
  const certificates = new pki.OnDemandCertificates({ issuer, cache, hostPolicy: (host) => host.endsWith(".test") });
  onTestFinished(() => certificates.close());
  const accounts = () => pebble.log().match(/accounts in memory/g)?.length ?? 0;
  const before = accounts();
  for (const { chain } of await Promise.all(["a", "b", "c"].map((name) => certificates.get(`${name}.test`))))
    await verified(chain);
  expect(accounts() - before).toBe(1);
});
