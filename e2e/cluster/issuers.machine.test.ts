// cert-manager's own controllers and OpenBao, beside the real cluster.
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import {
  type CertManagerOptions,
  createCertManagerIssuer,
  fingerprint,
  readCertificates,
} from "../../shared/pki/index.ts";
import { makeCa } from "../../shared/pki/testing/index.ts";
import { startOpenBao } from "../interop/issuers/openbao.ts";
import { type Server, startServer } from "../interop/issuers/servers.ts";
import { NAMES, obtain } from "../interop/issuers/workload.ts";
import { peersCache } from "../peers/path.ts";
import { apply, CONTROL_PLANE, deployApp, get, HOST_ADDRESS, kubectl, until, useNamespace } from "./testing/index.ts";
import { FIRST_ROOT, setRole } from "./testing/roots.ts";

const namespace = useNamespace("issuers");
const root = makeCa({ commonName: "cert-manager's root" });
const intermediate = root.intermediate();
const CRDS = join(peersCache, "cert-manager-crds");

const certManager = (options: Partial<CertManagerOptions> = {}) =>
  createCertManagerIssuer({ namespace, issuerName: "good", ...options });
const requests = async (where = namespace) => (await get("certificaterequests", "-n", where)).items;
const noRequestsLeft = (where = namespace) => until("the clean-up", async () => (await requests(where)).length === 0);

function caIssuer(name: string, where: string, key = intermediate.key) {
  const metadata = { name, namespace: where };
  const stringData = { "tls.crt": intermediate.cert, "tls.key": key, "ca.crt": root.cert };
  return [
    { apiVersion: "v1", kind: "Secret", metadata, stringData },
    { apiVersion: "cert-manager.io/v1", kind: "Issuer", metadata, spec: { ca: { secretName: name } } },
  ];
}

test("without cert-manager, the error says so", async () => {
  await expect(obtain(certManager())).rejects.toThrow("cert-manager is not installed");
});

describe("with its CRDs", () => {
  beforeAll(async () => {
    await kubectl(["apply", "--server-side", "-f", CRDS]);
    await kubectl(["wait", "--for=condition=Established", "--timeout=120s", "-f", CRDS]);
  });

  test("a request that nothing approves times out, and one that is denied is refused", async () => {
    await expect(obtain(certManager({ timeoutMs: 500 }))).rejects.toThrow("check that cert-manager is running");
    await noRequestsLeft();

    const outcome = obtain(certManager()).catch((error) => error);
    const { metadata } = await until("the request", async () => (await requests())[0]);
    const status = { conditions: [{ type: "Denied", status: "True", reason: "Policy", message: "not today" }] };
    const patch = ["--subresource=status", "--type=merge", "-p", JSON.stringify({ status })];
    await kubectl(["patch", "certificaterequest", metadata.name, "-n", namespace, ...patch]);
    expect(await outcome).toMatchObject({
      code: "ISSUER_REFUSED",
      message: expect.stringContaining('denied: "not today"'),
    });
    await noRequestsLeft();
  });

  test("a request that is cancelled is deleted, and so is one that a killed process left", async () => {
    const stale = { "postern.mesh/abandoned-after": "2020-01-01T00:00:00Z" };
    const spec = { request: btoa("unused"), issuerRef: { name: "good" } };
    const leftover = (name: string, labels: object) => ({
      apiVersion: "cert-manager.io/v1",
      kind: "CertificateRequest",
      metadata: { name, namespace, labels, annotations: stale },
      spec,
    });
    await apply([leftover("ours", { "postern.mesh/temporary": "true" }), leftover("theirs", {})]);
    const cancel = new AbortController();
    const outcome = certManager()
      .roots(cancel.signal)
      .catch((error) => error);
    const names = async () => (await requests()).map(({ metadata }) => metadata.name).join();
    await until("the sweep", async () => /^osm-\w+,theirs$/.test(await names()));
    cancel.abort(new Error("cancelled"));
    expect(await outcome).toMatchObject({ message: "cancelled" });
    await until("the clean-up", async () => (await names()) === "theirs");
    await kubectl(["delete", "certificaterequest", "theirs", "-n", namespace]);
  });

  describe("and its controllers", () => {
    let controllers: Server;
    beforeAll(async () => {
      await apply([...caIssuer("good", namespace), ...caIssuer("mismatched", namespace, root.key)]);
      controllers = await startServer(["cert-manager"], {}, () => true);
      await kubectl(["wait", "--for=condition=Ready", "--timeout=120s", "issuers", "--all", "-n", namespace]);
    });
    afterAll(() => controllers?.stop());

    test("requests are signed, fail or stay pending, and none is left", async () => {
      const { leaf, chain, roots } = await obtain(certManager(), 90_000);
      expect([leaf.uris, chain[1], roots]).toEqual([NAMES.uris, intermediate.certificate, [root.root]]);
      expect(Math.abs(leaf.notAfter - leaf.notBefore - 90_000)).toBeLessThanOrEqual(1000);

      await expect(obtain(certManager({ issuerName: "mismatched" }))).rejects.toThrow(/failed: "Error signing/);
      await until("a time-out that names the missing issuer", async () => {
        const { message } = await obtain(certManager({ issuerName: "absent", timeoutMs: 1500 })).catch(
          (error) => error,
        );
        return /did not sign within 1.5 s: .*not found/.test(message);
      });
      await noRequestsLeft();
    });

    test("the mesh rotates from Tresor to Vault to cert-manager, and back, under load with no failed request", async () => {
      const [[web], [api], vault] = await Promise.all([
        deployApp({ namespace, name: "web" }),
        deployApp({ namespace, name: "api" }),
        vaultWithKubernetesAuth(),
        apply(caIssuer("issuers-test", CONTROL_PLANE)),
      ]);
      const url = `http://api.${namespace}/`;
      await web!.untilReaches(url);
      const loads = await Promise.all((["keep-alive", "fresh"] as const).map((mode) => web!.startLoad({ url, mode })));
      await apply([
        meshRoot("vault", { vault: vault.provider }),
        meshRoot("cert-manager", { certManager: { issuerName: "issuers-test" } }),
      ]);

      const [first] = JSON.parse(await web!.admin("/certs")).roots;
      const steps = [
        [FIRST_ROOT, "vault", fingerprint(readCertificates(vault.root)[0]!)],
        ["vault", "cert-manager", fingerprint(root.root)],
        ["cert-manager", FIRST_ROOT, first.sha256],
      ] as const;
      for (const [from, to, sha256] of steps) {
        await rotate(from, to);
        for (const pod of [web, api]) {
          const { certificate, roots } = JSON.parse(await pod!.admin("/certs"));
          expect(roots).toMatchObject([{ sha256, id: certificate.rootId }]);
        }
        for (const load of loads) {
          const { succeeded } = await load.report();
          await until("more requests", async () => (await load.report()).succeeded > succeeded + 5);
        }
      }

      for (const load of loads) expect(await load.stop()).toMatchObject({ failed: 0, errors: [] });
      expect([await web!.restarts(), await api!.restarts()]).toEqual([0, 0]);
      await noRequestsLeft(CONTROL_PLANE);
      await kubectl(["delete", "mrc/vault", "mrc/cert-manager", "secret/issuers-test", "-n", CONTROL_PLANE]);
    }, 600_000);
  });
});

function meshRoot(name: string, provider: object) {
  const metadata = { name, namespace: CONTROL_PLANE };
  const spec = { role: "inactive", provider };
  return { apiVersion: "config.openservicemesh.io/v1alpha2", kind: "MeshRootCertificate", metadata, spec };
}

/** OSM's four edits, back to back: it is the controller that waits for the proxies. */
async function rotate(from: string, to: string) {
  for (const [name, role] of [
    [to, "passive"],
    [to, "active"],
    [from, "passive"],
    [from, "inactive"],
  ]) {
    await setRole(name!, role!);
  }
  await until(`the rotation to ${to}`, async () => {
    const [old, next] = (await get("mrc", from, to, "-n", CONTROL_PLANE)).items.map(({ status }) => status);
    if (old?.state === "inactive" && next?.state === "active") return true;
    throw new Error(JSON.stringify([old, next]));
  });
}

/** OpenBao checks the controller's own token with the API server. */
async function vaultWithKubernetesAuth() {
  const bao = await startOpenBao(HOST_ADDRESS);
  onTestFinished(bao.stop);
  const root = await bao.mountCa("pki");
  const { cluster } = JSON.parse(await kubectl(["config", "view", "--minify", "--flatten", "-o", "json"])).clusters[0];
  const controller = await get("deployment", "osm-controller", "-n", CONTROL_PLANE);
  await bao.admin("sys/auth/kubernetes", { type: "kubernetes" });
  await bao.admin("auth/kubernetes/config", {
    kubernetes_host: cluster.server,
    kubernetes_ca_cert: atob(cluster["certificate-authority-data"]),
    disable_local_ca_jwt: true,
  });
  await bao.admin("auth/kubernetes/role/controller", {
    bound_service_account_names: controller.spec.template.spec.serviceAccountName,
    bound_service_account_namespaces: CONTROL_PLANE,
    policies: [await bao.allow("pki/sign/mesh")],
  });
  const https = { host: HOST_ADDRESS, port: bao.tlsPort, protocol: "https", caBundle: bao.httpsCa.cert };
  return { root, provider: { ...https, role: "mesh", kubernetesAuth: { role: "controller" } } };
}
