import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { openIssuer } from "../../controller/issuers/index.ts";
import { makeContext } from "../../controller/issuers/testing/context.ts";
import { createLogger } from "../../shared/log.ts";
import { createVaultIssuer, readCertificates, type VaultOptions } from "../../shared/pki/index.ts";
import { serve } from "../../shared/pki/testing/server.ts";
import { freePort, waitFor } from "../local/testing/index.ts";
import { type OpenBao, ROOT_TOKEN, startOpenBao } from "./issuers/openbao.ts";
import { NAMES, obtain } from "./issuers/workload.ts";

let bao: OpenBao;
let root: string;

beforeAll(async () => {
  bao = await startOpenBao();
  root = await bao.mountCa("pki");
  // As OSM's guide writes it: RSA keys only, and no URIs.
  await bao.admin("pki/roles/openservicemesh", { allow_any_name: true, allow_subdomains: true });
});
afterAll(() => bao?.stop());

function vault(options: Partial<VaultOptions> = {}) {
  const issuer = createVaultIssuer({ url: bao.url, role: "mesh", auth: { token: ROOT_TOKEN }, ...options });
  onTestFinished(() => issuer.close?.());
  return issuer;
}

async function asMeshRoot(settings: object, spiffeEnabled?: boolean) {
  const { context, putSecret, logs } = await makeContext({ spiffeEnabled });
  await putSecret("vault", { token: `${ROOT_TOKEN}\n` });
  const token = { secretKeyRef: { name: "vault", key: "token" } };
  const spec = { host: bao.host, port: bao.port, protocol: "http" as const, role: "mesh", token, ...settings };
  const issuer = await openIssuer({ vault: spec }, context);
  onTestFinished(() => issuer.close?.());
  return { issuer, logs };
}

test("signs with a token that may do nothing else, for the lifetime asked, and revokes", async () => {
  const token = await bao.tokenFor("pki/sign/mesh", { no_default_policy: true });
  const { leaf, roots } = await obtain(vault({ auth: { token } }), 90_000);
  expect(roots).toEqual(readCertificates(root));
  // OpenBao backdates by 30 s.
  expect((leaf.notAfter - leaf.notBefore) / 10_000).toBeCloseTo(12, 0);
  await vault().revoke!(leaf);
  expect((await bao.admin(`pki/cert/${leaf.serial.match(/../g)!.join(":")}`)).data.revocation_time).toBeGreaterThan(0);
});

test("signs a name that is too long to be a common name", async () => {
  const long = `${"a".repeat(60)}.shop.td`;
  expect((await obtain(vault(), 600_000, { commonName: long, dnsNames: [long] })).leaf.dnsNames).toEqual([long]);
});

test("an OSM user's role works as it is, with RSA keys and DNS names", async () => {
  const { issuer, logs } = await asMeshRoot({ role: "openservicemesh" });
  await issuer.roots();
  expect(issuer.spiffeEnabled).toBe(false);
  expect(logs.join()).toContain("identified by DNS name");
  expect((await obtain(issuer, 600_000, { ...NAMES, uris: [] })).key.algorithm).toBe("rsa");

  const insisting = await asMeshRoot({ role: "openservicemesh" }, true);
  await expect(insisting.issuer.roots()).rejects.toThrow('set allowed_uri_sans="spiffe://td/*" on the role');
});

test.each([
  [{ key_type: "rsa", key_bits: 3072 }, 3072],
  [{ key_type: "ec", key_bits: 384 }, 384],
  [{ key_type: "any", use_csr_sans: false, use_csr_common_name: false }, 256],
])("a role with %j gets what it asks for", async (settings, bits) => {
  await bao.admin("pki/roles/fussy", { allow_any_name: true, allowed_uri_sans: "*", ...settings });
  expect((await obtain(vault({ role: "fussy" }))).leaf.publicKey.bits).toBe(bits);
});

test("each fault is named exactly, and no token is", async () => {
  const osmToken = await bao.tokenFor("pki/issue/mesh");
  await bao.admin("pki/roles/narrow", { allowed_domains: "other", allow_subdomains: true, key_type: "any" });
  const faults: [Partial<VaultOptions>, string][] = [
    [{ auth: { token: osmToken } }, `the token's policy lacks path "pki/sign/mesh" { capabilities = ["update"] }`],
    [{ auth: { token: "s.unknown" } }, "the token has expired, was revoked or is wrong"],
    [{ role: "absent" }, "check the role and the mount"],
    [{ mount: "absent" }, "check the role and the mount"],
    [{ role: "narrow" }, "api.shop.td not allowed by this role"],
    [{ url: `http://127.0.0.1:${await freePort()}` }, "cannot reach Vault at http://127.0.0.1"],
    [{ url: `https://127.0.0.1:${bao.tlsPort}` }, "give the CA of its https certificate"],
  ];
  for (const [options, expected] of faults) {
    const { message } = await obtain(vault(options)).catch((error) => error);
    expect(message).toContain(expected);
    for (const token of [osmToken, "s.unknown", ROOT_TOKEN]) expect(message).not.toContain(token);
  }
});

test("a role that signs for servers only is refused as a mesh root", async () => {
  await bao.admin("pki/roles/servers", {
    allow_any_name: true,
    allowed_uri_sans: "*",
    key_type: "any",
    client_flag: false,
  });
  await expect((await asMeshRoot({ role: "servers" })).issuer.roots()).rejects.toThrow("extended key usage clientAuth");
});

test("an intermediate at a nested mount signs over https with a private CA, whether or not it knows its root", async () => {
  await bao.mount("team/mesh");
  const { csr } = (await bao.admin("team/mesh/intermediate/generate/internal", { common_name: "I", key_type: "ec" }))
    .data;
  const { certificate } = (await bao.admin("pki/root/sign-intermediate", { csr, ttl: "100h" })).data;
  await bao.admin("team/mesh/intermediate/set-signed", { certificate });
  await bao.admin("team/mesh/roles/mesh", { allow_any_name: true, allowed_uri_sans: "*", key_type: "any" });
  const https = { mount: "team/mesh", protocol: "https", port: bao.tlsPort, caBundle: bao.httpsCa.cert };
  const rootsWith = async (settings: object) => {
    const { chain, roots } = await obtain((await asMeshRoot({ ...https, ...settings })).issuer);
    expect(chain.slice(1)).toEqual(readCertificates(certificate));
    return roots;
  };

  expect(await rootsWith({})).toEqual(readCertificates(certificate));
  expect(await rootsWith({ roots: root })).toEqual(readCertificates(root));
  await bao.admin("team/mesh/issuers/import/cert", { pem_bundle: root });
  expect(await rootsWith({})).toEqual(readCertificates(root));
});

test("a CA with an hour left signs for no longer, and a replaced one is noticed", async () => {
  const [ending] = readCertificates(await bao.mountCa("ending", "1h"));
  const { leaf } = await obtain(vault({ mount: "ending" }), 86_400_000);
  expect(leaf.notAfter).toBeLessThanOrEqual(ending!.notAfter);
  expect(leaf.notAfter).toBeGreaterThan(ending!.notAfter - 60_000);

  const { issuer } = await asMeshRoot({ mount: "ending" });
  await issuer.roots();
  const next = await bao.admin("ending/root/rotate/internal", { common_name: "next", key_type: "ec", ttl: "9h" });
  await bao.admin("ending/config/issuers", { default: next.data.issuer_id });
  await expect(obtain(issuer)).rejects.toThrow("now signs under a root that proxies do not trust");
});

test("a token is renewed while nothing is signed, and one that cannot be is warned of", async () => {
  const token = await bao.tokenFor("pki/sign/mesh", { period: "15s" });
  const expiry = async () => Date.parse((await bao.admin("auth/token/lookup", { token })).data.expire_time);
  const issuer = vault({ auth: { token } });
  const first = await expiry();
  await waitFor("renewals", async () => (await expiry()) > first + 3000);
  await obtain(issuer);

  const logs: string[] = [];
  const fixed = await bao.tokenFor("pki/sign/mesh", { ttl: "1h", renewable: false });
  vault({ auth: { token: fixed }, log: createLogger("test", (line) => logs.push(line)) });
  await waitFor("the warning", () => logs.join().includes("cannot be renewed; replace it"));
  expect(logs.join()).not.toContain(fixed);
});

test("Kubernetes auth logs in once for many requests, and again with the current file when its token ends", async () => {
  const reviewed: string[] = [];
  const user = { username: "system:serviceaccount:osm-system:osm", uid: "1" };
  const kubernetes_host = await serve(({ body }) => {
    reviewed.push(JSON.parse(body.toString()).spec.token);
    return [201, { status: { authenticated: true, user } }];
  });
  await bao.admin("sys/auth/cluster", { type: "kubernetes" });
  await bao.admin("auth/cluster/config", { kubernetes_host, kubernetes_ca_cert: root, disable_local_ca_jwt: true });
  const bound = { bound_service_account_names: "osm", bound_service_account_namespaces: "osm-system" };
  await bao.admin("auth/cluster/role/controller", {
    ...bound,
    policies: [await bao.allow("pki/sign/mesh")],
    ttl: "1h",
  });

  const dir = mkdtempSync(join(tmpdir(), "postern-token-"));
  onTestFinished(() => rmSync(dir, { recursive: true }));
  const tokenFile = join(dir, "token");
  const claims = { "kubernetes.io": { namespace: "osm-system", serviceaccount: { name: "osm", uid: "1" } } };
  const [first, second] = ["a", "b"].map((jti) =>
    [{ alg: "RS256" }, { ...claims, jti }, "unchecked"]
      .map((part) => Buffer.from(JSON.stringify(part)).toString("base64url"))
      .join("."),
  );

  writeFileSync(tokenFile, first!);
  const issuer = vault({ auth: { kubernetes: { role: "controller", mount: "cluster", tokenFile } } });
  await Promise.all([1, 2, 3].map(() => obtain(issuer)));
  writeFileSync(tokenFile, second!);
  await bao.admin("sys/leases/revoke-prefix/auth/cluster/login", {});
  await waitFor("a new login", async () => (await obtain(issuer)) && reviewed.length > 1);
  expect(reviewed).toEqual([first, second]);
});
