import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { scratchFolder } from "../../shared/pki/on-demand/testing/index.ts";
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
