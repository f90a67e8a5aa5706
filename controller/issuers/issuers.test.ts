import { expect, test, vi } from "vitest";
import { Secret, secretValue } from "../../shared/api/core.ts";
import { checkProvider, providerSchema } from "../../shared/api/providers.ts";
import { createCsr } from "../../shared/pki/csr.ts";
import { certificatesToPem } from "../../shared/pki/files.ts";
import { startCertMaker } from "../../shared/pki/testing/certmaker.ts";
import { makeCa, makeKey } from "../../shared/pki/testing/index.ts";
import { startKeyVault } from "../../shared/pki/testing/key-vault.ts";
import { issuerRevision, openIssuer } from "./index.ts";
import { makeContext } from "./testing/context.ts";

const ca = { secretRef: { name: "osm-ca-bundle" } };
const tresor = { tresor: { ca } };
const request = { csr: createCsr(makeKey(), { uris: ["spiffe://td/api/shop"] }), lifetimeMs: 60_000 };

test("replicas that start at once, and later restarts, all use one root", async () => {
  const { context } = await makeContext();
  const issuers = await Promise.all([1, 2, 3].map(() => openIssuer(tresor, context)));
  issuers.push(await openIssuer(tresor, { ...context, mayCreateRoot: false }));
  const roots = await Promise.all(issuers.map(async (issuer) => certificatesToPem(await issuer.roots())));
  const secret = await context.store.fetch(Secret, "osm-system", "osm-ca-bundle");
  expect(new Set(roots)).toEqual(new Set([secretValue(secret!, "ca.crt")!.toString()]));
});

test("a root that was in use is never replaced when its Secret is lost", async () => {
  const { context } = await makeContext({ mayCreateRoot: false });
  await expect(openIssuer(tresor, context)).rejects.toThrow("osm-system/osm-ca-bundle is gone, and its root is in use");
  expect(await context.store.fetch(Secret, "osm-system", "osm-ca-bundle")).toBeUndefined();
});

test("OSM's RSA bundle is adopted as it is", async () => {
  const osm = makeCa({ keyType: "rsa-2048" });
  const { context, putSecret } = await makeContext();
  await putSecret("osm-ca-bundle", {
    "ca.crt": osm.cert,
    "private.key": osm.key,
    expiration: "2031-01-11T23:15:09.299Z",
  });
  const issuer = await openIssuer(tresor, context);
  expect(await issuer.roots()).toEqual([osm.root]);
  expect((await issuer.issue(request))[0]!.signatureAlgorithm.name).toBe("rsa-pkcs1");
});

test("an intermediate is read from a TLS Secret, and a change to that Secret changes the revision", async () => {
  const root = makeCa();
  const { context, putSecret } = await makeContext();
  const revisions = [];
  for (const { cert, key, certificate } of [root.intermediate(), root.intermediate()]) {
    await putSecret("osm-ca-bundle", { "tls.crt": cert, "tls.key": key, "ca.crt": root.cert });
    const issuer = await openIssuer(tresor, context);
    expect([await issuer.roots(), (await issuer.issue(request))[1]]).toEqual([[root.root], certificate]);
    revisions.push(await issuerRevision(tresor, context), await issuerRevision(tresor, context));
  }
  expect(new Set(revisions).size).toBe(2);
});

test.each([
  [{ "ca.crt": makeCa().cert }, "osm-ca-bundle has no private.key or tls.key; it has ca.crt"],
  [
    { "ca.crt": makeCa().cert, "private.key": makeCa().key },
    "osm-ca-bundle, its key: the key of Tresor belongs to none",
  ],
  [{ "ca.crt": "oops!", "private.key": makeCa().key }, "osm-ca-bundle, ca.crt: found no certificate"],
])("a damaged Secret is named and left alone (%#)", async (entries, message) => {
  const { context, putSecret } = await makeContext();
  await putSecret("osm-ca-bundle", entries);
  const before = await issuerRevision(tresor, context);
  await expect(openIssuer(tresor, context)).rejects.toThrow(message);
  expect(await issuerRevision(tresor, context)).toBe(before);
});

test("with Azure Key Vault, the Secret holds the root and no key", async () => {
  const { credential, vaultUrl, keyName, ca: caBundle } = (await startKeyVault()).options;
  const { context, putSecret } = await makeContext();
  await putSecret("azure", { secret: `${credential.clientSecret}\n` });
  const credentials = { ...credential, clientSecret: { secretKeyRef: { name: "azure", key: "secret" } } };
  const provider = providerSchema.parse({ azureKeyVault: { vaultUrl, keyName, caBundle, credentials, ca } });
  const first = await openIssuer(provider, context);
  const again = await openIssuer(provider, { ...context, mayCreateRoot: false });
  expect(await again.roots()).toEqual(await first.roots());
  expect((await again.issue(request))[0]!.uris).toEqual(["spiffe://td/api/shop"]);
  expect(Object.keys((await context.store.fetch(Secret, "osm-system", "osm-ca-bundle"))!.data)).toEqual(["ca.crt"]);
});

const vault = { host: "vault", port: 8200, protocol: "http", role: "mesh" };

test.each([
  [{}, "needs exactly one of tresor, vault"],
  [{ ...tresor, certManager: { issuerName: "a" } }, "needs exactly one of"],
  [{ acme: { directory: "https://acme.test" } }, "cannot be a mesh root; use it at the edge"],
  [{ vault }, "exactly one of token and kubernetesAuth"],
  [{ certManager: { issuerKind: "Issuer" } }, "is required"],
  [{ certManager: { issuerName: "a", IssuerName: "b" } }, "contradicts issuerName"],
  [{ certManager: { IssuerName: "a", IssuerKind: "ClusterIssuer" } }, undefined],
])("the provider %j gets the error %s", (provider, message) => {
  const error = vi.fn();
  checkProvider(providerSchema.parse(provider), { error, warn: error });
  expect(error.mock.calls.map((call) => call[1])).toEqual(message ? [expect.stringContaining(message)] : []);
});

test("issuers that cannot sign SPIFFE names are refused, saying what to do", async () => {
  const { context } = await makeContext();
  const certMaker = { url: "http://127.0.0.1:1", token: { secretKeyRef: { name: "a", key: "b" } } };
  await expect(openIssuer({ certMaker }, context)).rejects.toThrow(
    "cannot sign SPIFFE names; set spiffeEnabled: false",
  );
  await expect(openIssuer({ acme: {} }, context)).rejects.toThrow("cannot be a mesh root");
});

test("CertMaker serves a mesh that does without SPIFFE IDs", async () => {
  const { options, root } = await startCertMaker();
  const { context, putSecret } = await makeContext({ spiffeEnabled: false });
  await putSecret("certmaker", { token: options.token });
  const token = { secretKeyRef: { name: "certmaker", key: "token" } };
  const issuer = await openIssuer({ certMaker: { url: options.url, token } }, context);
  const [leaf] = await issuer.issue({ ...request, csr: createCsr(makeKey(), { dnsNames: ["api.shop.td"] }) });
  expect([leaf!.dnsNames, await issuer.roots()]).toEqual([["api.shop.td"], [root]]);
});
