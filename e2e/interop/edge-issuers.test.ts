import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { createCsr } from "../../shared/pki/csr.ts";
import { readChain } from "../../shared/pki/files.ts";
import { scratchFolder } from "../../shared/pki/on-demand/testing/index.ts";
import { makeCa, makeKey } from "../../shared/pki/testing/index.ts";
import { startEdge, visit } from "../local/testing/edge.ts";
import { freePort, postern, startApp, waitFor } from "../local/testing/index.ts";
import { ROOT_TOKEN, startOpenBao } from "./issuers/openbao.ts";

test("the edge uses a Vault role that signs only RSA server certificates for one domain, and they can be revoked", async () => {
  const [bao, app, port, folder] = [await startOpenBao(), await startApp(), await freePort(), scratchFolder()];
  onTestFinished(async () => void (await Promise.all([bao.stop(), app.close()])));
  const root = await bao.mountCa("pki");
  await bao.admin("pki/roles/web", { allowed_domains: "shop.test", allow_bare_domains: true, client_flag: false });
  writeFileSync(
    join(folder, "vault.yaml"),
    `apiVersion: config.openservicemesh.io/v1alpha2
kind: MeshRootCertificate
metadata: {name: vault}
spec:
  role: active
  provider:
    vault: {host: 127.0.0.1, port: ${bao.port}, protocol: http, role: web, token: {secretKeyRef: {name: vault, key: token}}}
---
apiVersion: v1
kind: Secret
metadata: {name: vault}
stringData: {token: ${ROOT_TOKEN}}
`,
  );
  const flags = ["--issuer-file", join(folder, "vault.yaml"), "--cache", join(folder, "cache")];
  const edge = await startEdge(["--listen", `${port}`, "--target", `${app.port}`, "--domain", "shop.test", ...flags]);
  const { certificate } = await waitFor("the edge", () => visit(port, "shop.test", root));
  expect(certificate.publicKey.algorithm).toBe("rsa");

  expect(await postern(["cert", "revoke", "shop.test", ...flags])).toMatchObject({ status: 0 });
  const { data } = await bao.admin(`pki/cert/${certificate.serial.match(/../g)!.join("-")}`);
  expect(data.revocation_time).toBeGreaterThan(0);
  expect(edge.stderr).not.toContain(ROOT_TOKEN);
});

test("certificates are obtained, listed and renewed from an issuer that a manifest describes", async () => {
  const [folder, ca] = [scratchFolder(), makeCa()];
  const [manifest, csr, cache] = ["issuer.json", "shop.csr", "cache"].map((name) => join(folder, name)) as [
    string,
    string,
    string,
  ];
  const provider = { tresor: { ca: { secretRef: { name: "ca" } } } };
  const metadata = { name: "ca", namespace: "osm-system" };
  const items = [
    {
      apiVersion: "config.openservicemesh.io/v1alpha2",
      kind: "MeshRootCertificate",
      metadata,
      spec: { role: "active", provider },
    },
    { apiVersion: "v1", kind: "Secret", metadata, stringData: { "ca.crt": ca.cert, "private.key": ca.key } },
  ];
  writeFileSync(manifest, JSON.stringify({ apiVersion: "v1", kind: "List", items }));
  writeFileSync(csr, createCsr(makeKey(), { dnsNames: ["csr.test"] }));
  const cert = (...args: string[]) => postern(["cert", ...args, "--issuer-file", manifest, "--cache", cache]);
  const stored = () => readChain(readFileSync(join(cache, "_.shop.test.pem")))[0]!;

  expect((await cert("obtain", "-d", "*.Shop.test,shop.test", "--key-type", "ecdsa-p384")).stdout).toMatch(
    /^Obtained _.shop.test/,
  );
  const first = stored();
  expect(first.issuer.der).toEqual(ca.root.subject.der);
  writeFileSync(join(cache, "broken.pem"), "x");
  const renewal = await cert("renew", "--force");
  expect([renewal.status, renewal.stderr]).toEqual([1, expect.stringMatching(/broken.pem .* damaged.*1 of 2/s)]);
  expect(stored().serial).not.toBe(first.serial);
  expect(stored().publicKey.algorithm).toBe("ecdsa-p384");
  expect(JSON.parse((await postern(["cert", "list", "--cache", cache, "-o", "json"])).stdout)).toMatchObject([
    { name: "_.shop.test", status: "valid", domains: ["*.shop.test", "shop.test"], serial: stored().serial },
    { name: "broken", status: "unreadable" },
  ]);
  expect(readChain((await cert("obtain", "--csr", csr)).stdout)[0]!.dnsNames).toEqual(["csr.test"]);
});
