// A mesh whose root is in OpenBao, and the chart's values for every provider.
import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { parse, parseAllDocuments } from "yaml";
import { MeshRootCertificate } from "../../shared/api/mesh-root-certificate.ts";
import { validate } from "../../shared/api/validate.ts";
import { fingerprint } from "../../shared/pki/certificate.ts";
import { readCertificates } from "../../shared/pki/files.ts";
import { serve } from "../../shared/pki/testing/server.ts";
import { meshConfig, resource, service, startApp, startLoad, startMesh, workload } from "../local/testing/index.ts";
import { peer } from "../peers/path.ts";
import { startOpenBao } from "./issuers/openbao.ts";

async function startMeshOnVault(port: number, role: string, token: string) {
  const app = await startApp();
  onTestFinished(() => app.close());
  const api = await workload("api-1", { serves: [app.port] });
  const web = await workload("web-1", { calls: ["api:80"] });
  const secretKeyRef = { name: "vault", key: "token", namespace: "osm-system" };
  const address = { host: "127.0.0.1", port, protocol: "http" };
  const provider = { vault: { ...address, role, token: { secretKeyRef } } };
  const mesh = await startMesh([
    api,
    web,
    service("api", [{ port: 80, targetPort: app.port, appProtocol: "http" }]),
    { apiVersion: "v1", kind: "Secret", metadata: { name: "vault", namespace: "osm-system" }, stringData: { token } },
    resource("MeshRootCertificate", "vault", { role: "active", provider }, "osm-system"),
  ]);
  onTestFinished(() => mesh.close());
  return { mesh, web, api };
}

test("a mesh runs on an OSM user's Vault role, keeps serving while Vault is sealed, says why, and recovers", async () => {
  const bao = await startOpenBao();
  onTestFinished(bao.stop);
  await bao.mountCa("pki");
  await bao.admin("pki/roles/openservicemesh", { allow_any_name: true, allow_subdomains: true });
  const token = await bao.tokenFor("pki/sign/openservicemesh");

  // A development server cannot be unsealed without its key, so a relay answers as a sealed one does.
  let sealed = false;
  const relay = await serve(async ({ method, url, headers, body }) => {
    if (sealed) return [503, { errors: ["Vault is sealed"] }];
    const request = { method, headers: { "x-vault-token": String(headers["x-vault-token"]) } };
    const answer = await fetch(bao.url + url.pathname, { ...request, body: body.length ? body : undefined });
    return [answer.status, await answer.text()];
  });

  const { mesh, web } = await startMeshOnVault(Number(new URL(relay).port), "openservicemesh", token);
  const status = () => mesh.withStore((store) => store.get(MeshRootCertificate, "osm-system", "vault")!.status!);
  const serials = async () => (await mesh.admin(web, "/certs")).body.match(/"serial":\s*"\w+"/g)!.join();

  const load = startLoad(web.outbound());
  await load.more(5);
  const before = await serials();
  sealed = true;
  // Another lifetime makes every proxy ask for a certificate.
  mesh.write("config.yaml", [meshConfig({ certificate: { serviceCertValidityDuration: "2h" } })]);
  await mesh.waitFor("the cause in the status", async () => JSON.stringify(await status()).includes("Vault is sealed"));
  await load.more(5);
  expect(await serials()).toBe(before);

  sealed = false;
  await mesh.waitFor("a new certificate", async () => (await serials()) !== before);
  await mesh.waitFor("the status to clear", async () => (await status()).state === "active");
  await load.more(5);
  expect((await load.stop()).failures).toEqual([]);
  expect(mesh.stderr + JSON.stringify(await status())).not.toContain(token);
});

test("when Vault begins to sign under a new root, the mesh rotates to it with no failed request", async () => {
  const bao = await startOpenBao();
  onTestFinished(bao.stop);
  await bao.mountCa("pki");
  const { mesh, web, api } = await startMeshOnVault(bao.port, "mesh", await bao.tokenFor("pki/sign/mesh"));
  const load = startLoad(web.outbound());
  await load.more(5);

  const { data } = await bao.admin("pki/root/rotate/internal", { common_name: "next", key_type: "ec", ttl: "87600h" });
  await bao.admin("pki/config/issuers", { default: data.issuer_id });
  // The change is noticed at the next signature, and another lifetime makes every proxy ask for one.
  mesh.write("config.yaml", [meshConfig({ certificate: { serviceCertValidityDuration: "2h" } })]);

  const expected = fingerprint(readCertificates(data.certificate)[0]!);
  for (const pod of [web, api]) {
    const certs = async () => JSON.parse((await mesh.admin(pod, "/certs")).body);
    await mesh.waitFor("the old root to go", async () =>
      (await certs()).roots.every(({ sha256 }) => sha256 === expected),
    );
    const { certificate, roots } = await certs();
    expect(roots).toMatchObject([{ id: certificate.rootId }]);
  }
  await load.more(5);
  expect((await load.stop()).failures).toEqual([]);
});

const inSecret = (name: string, key: string) => ({ secretKeyRef: { name, key } });
const awsPca = { arn: "arn:aws:acm-pca:eu-west-1:123456789012:certificate-authority/1-2" };
const cfssl = { url: "https://cfssl.test", profile: "mesh", authKey: inSecret("cfssl", "key") };
const azureKeyVault = { vaultUrl: "https://shop.vault.test", keyName: "mesh" };
const certMaker = { url: "https://certmaker.test", token: inSecret("certmaker", "token") };
const kubernetesAuth = { role: "mesh" };

test.each([
  ["tresor", { caBundleSecretName: "mine" }, { tresor: { ca: { secretRef: { name: "mine" } } } }],
  [
    "vault",
    { vault: { host: "v", token: "t" } },
    { vault: { host: "v", token: inSecret("osm-vault-token", "token") } },
  ],
  ["vault", { vault: { host: "v", mount: "a/b", kubernetesAuth } }, { vault: { mount: "a/b", kubernetesAuth } }],
  ["cert-manager", {}, { certManager: { issuerName: "osm-ca", issuerKind: "Issuer" } }],
  ["cfssl", { cfssl }, { cfssl }],
  ["aws-pca", { awsPca }, { awsPca }],
  ["azure-key-vault", { azureKeyVault }, { azureKeyVault }],
  ["certmaker", { certMaker }, { certMaker }],
])("Helm values for %s make a valid root (%#)", (kind, values, provider) => {
  const chart = join(import.meta.dirname, "../../charts/postern");
  const input = JSON.stringify({ osm: { certificateProvider: { kind }, ...values } });
  const rendered = execFileSync(peer("helm"), ["template", "osm", chart, "-n", "osm-system", "-f", "-"], { input });
  const texts = parseAllDocuments(rendered.toString()).flatMap((document) => stringsIn(document.toJS()));
  const { root } = parse(texts.find((text) => text.includes("injectorConfiguration"))!);
  const manifest = resource("MeshRootCertificate", "root", root, "osm-system");
  expect(validate(MeshRootCertificate, manifest)).toMatchObject({ ok: true, resource: { spec: { provider } } });
});

function stringsIn(value: unknown): string[] {
  if (typeof value === "string") return [value];
  return Object.values(value ?? {}).flatMap(stringsIn);
}
