import { expect, test } from "vitest";
import type { Names } from "../csr.ts";
import type { Issuer } from "../issuer.ts";
import { CertificateManager } from "../manager.ts";
import { startCertMaker } from "../testing/certmaker.ts";
import { createCertMakerIssuer } from "./certmaker.ts";

const challenge = { host: "127.0.0.1", port: 0 };

function obtain(issuer: Issuer, names: Names = { dnsNames: ["a.test"] }) {
  const manager = new CertificateManager({ issuer });
  return manager.issue("a", { names, lifetimeMs: 60_000 }).finally(() => manager.close());
}

test("signs a CSR, with a key of its own family", async () => {
  const { options, root } = await startCertMaker("ed25519");
  const issuer = createCertMakerIssuer(options);
  expect(await obtain(issuer)).toMatchObject({ chain: [{ dnsNames: ["a.test"] }], key: { algorithm: "ed25519" } });
  expect(await issuer.roots()).toEqual([root]);
});

test("simultaneous CSR and simple requests each answer their own challenge", async () => {
  const { options, settings, simpleRequests } = await startCertMaker();
  settings.challenge = "http-01";
  const issuer = createCertMakerIssuer({ ...options, challenge });
  const subject = { commonName: "b", postalCode: "8000" };
  const simple = issuer.requestSimple({ dnsNames: ["b.test"], ipAddresses: ["::1"], subject, days: 25 });
  const pairs = await Promise.all([obtain(issuer), simple, obtain(issuer)]);
  expect(pairs.map(({ chain }) => chain[0]!.dnsNames)).toEqual([["a.test"], ["b.test"], ["a.test"]]);
  expect(simpleRequests).toEqual([
    {
      domains: ["b.test"],
      ips: ["::1"],
      email_addresses: [],
      days: 25,
      subject: { common_name: "b", postal_code: "8000" },
    },
  ]);
});

test.each([false, true])("revokes, twice without harm, and the strict check sees it (3.0.0: %s)", async (old) => {
  const { options, settings } = await startCertMaker();
  settings.revokesByPath = old;
  const issuer = createCertMakerIssuer({ ...options, strict: true });
  const { chain } = await obtain(issuer);
  expect(await issuer.renewalWindow!(chain)).toBeUndefined();
  await issuer.revoke!(chain[0]!);
  await issuer.revoke!(chain[0]!);
  expect(await issuer.isRevoked(chain[0]!)).toBe(true);
  expect((await issuer.renewalWindow!(chain))!.end).toBeLessThanOrEqual(Date.now());
  expect(createCertMakerIssuer(options).renewalWindow).toBeUndefined();
});

test("says why it cannot sign", async () => {
  const { options, settings } = await startCertMaker();
  const issuer = createCertMakerIssuer(options);
  await expect(obtain(createCertMakerIssuer({ ...options, token: "wrong" }))).rejects.toThrow(
    "does not know the token",
  );
  await expect(obtain(issuer, { uris: ["spiffe://td/a/b"] })).rejects.toThrow("cannot sign SPIFFE names");
  settings.simpleRequests = false;
  await expect(issuer.requestSimple({ dnsNames: ["a.test"], days: 1 })).rejects.toThrow("turned off");
  settings.challenge = "http-01";
  await expect(obtain(issuer)).rejects.toThrow("give a port to answer it on");
  const taken = { ...challenge, port: Number(new URL(options.url).port) };
  await expect(obtain(createCertMakerIssuer({ ...options, challenge: taken }))).rejects.toThrow("cannot listen");
  settings.challenge = "dns-01";
  await expect(obtain(issuer)).rejects.toThrow("other than http-01");
});
