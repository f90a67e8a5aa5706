import { X509Certificate } from "node:crypto";
import { inspect } from "node:util";
import { expect, test } from "vitest";
import { createCsr } from "../csr.ts";
import { isSameKey, publicKeyOf } from "../keys.ts";
import { makeCa, makeKey } from "../testing/index.ts";
import { startKeyVault } from "../testing/key-vault.ts";
import { createAzureKeyVaultIssuer, createAzureKeyVaultRoot } from "./azure-key-vault.ts";

const request = { csr: createCsr(makeKey(), { uris: ["spiffe://td/api/shop"] }), lifetimeMs: 60_000 };

test.each(["ecdsa-p256", "ecdsa-p384", "ecdsa-p521", "rsa-2048"] as const)(
  "a %s key in the vault signs a root and its leaves, through throttling",
  async (keyType) => {
    const { options, state } = await startKeyVault(keyType);
    const root = await createAzureKeyVaultRoot(options);
    const issuer = await createAzureKeyVaultIssuer({ ...options, chain: [root] });
    state.throttled = 1;
    const [leaf] = await issuer.issue(request);
    const { publicKey } = new X509Certificate(root.der);
    for (const { der } of [root, leaf!]) expect(new X509Certificate(der).verify(publicKey)).toBe(true);
    expect(isSameKey(root.publicKey, publicKeyOf(state.versions[0]!))).toBe(true);
  },
);

test("an intermediate stays with its own version of a key that has been rotated", async () => {
  const { options, state } = await startKeyVault();
  const ca = makeCa();
  const chain = [...ca.intermediate({ privateKey: state.versions[0]! }).chain, ca.root];
  state.versions.push(makeKey());
  expect(await (await createAzureKeyVaultIssuer({ ...options, chain })).issue(request)).toHaveLength(2);
  await expect(createAzureKeyVaultIssuer({ ...options, chain, keyVersion: "v1" })).rejects.toMatchObject({
    code: "KEY_MISMATCH",
  });
});

test("a missing key, a missing permission and a wrong secret are each named, and the secret is not", async () => {
  const { options, state } = await startKeyVault();
  await expect(createAzureKeyVaultRoot({ ...options, keyName: "other" })).rejects.toThrow(/refused.*no key other/);
  state.maySign = false;
  await expect(createAzureKeyVaultRoot(options)).rejects.toThrow(/refused.*keys sign permission/);

  const credential = { ...options.credential, clientSecret: "a-wrong-secret" };
  const error = await createAzureKeyVaultRoot({ ...options, credential }).catch((thrown) => thrown);
  expect(error).toMatchObject({ code: "ISSUER_REFUSED", message: expect.stringContaining("AADSTS7000215") });
  expect(inspect(error, { depth: 9 })).not.toContain("a-wrong-secret");
});
