// The chart as Helm renders it, with no cluster.
import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { expect, test } from "vitest";
import { parseAllDocuments } from "yaml";
import { readInstallation } from "../../controller/kubernetes/installation.ts";
import { CLUSTER_KINDS } from "../../shared/api/kinds.ts";
import { VERSION } from "../../shared/version.ts";
import { peer } from "../peers/path.ts";

function render(...values: string[]) {
  const chart = join(import.meta.dirname, "../../charts/postern");
  const args = [
    "template",
    "osm",
    chart,
    "-n",
    "osm-system",
    "--kube-version=1.29.0",
    ...values.map((value) => `--set=${value}`),
  ];
  const manifests = parseAllDocuments(execFileSync(peer("helm"), args, { encoding: "utf8", stdio: "pipe" })).map(
    (document) => document.toJS(),
  );
  const find = (kind: string, name: string) =>
    manifests.find((item) => item?.kind === kind && item.metadata.name === name);
  const controller = find("Deployment", "osm-controller");
  const [container] = controller.spec.template.spec.containers;
  return { find, controller, container, installation: readInstallation(container.env.at(-1).value) };
}

test("the controller runs confined, at this release's version", () => {
  const { controller, container } = render();
  expect(container.image).toBe("localhost/postern:dev");
  expect(container.securityContext).toMatchObject({
    runAsNonRoot: true,
    readOnlyRootFilesystem: true,
    capabilities: { drop: ["ALL"] },
  });
  expect(controller.metadata.labels["app.kubernetes.io/version"]).toBe(VERSION);
});

test("the hook may update the CRD of every kind, and of no other", () => {
  const crds = CLUSTER_KINDS.filter(({ crd }) => crd).map(({ plural, group }) => `${plural}.${group}`);
  expect(render().find("ClusterRole", "osm-crds").rules[1].resourceNames.sort()).toEqual(crds.sort());
});

test("both of OSM's spellings give the same installation", () => {
  const common = [
    "enableEgress=false",
    "outboundPortExclusionList={6379}",
    "osmNamespace=mesh",
    "image.tag=v1",
    "certmanager.issuerName=mine",
  ];
  const current = [
    ...common,
    "certificateProvider.kind=cert-manager",
    "certificateProvider.serviceCertValidityDuration=1h",
  ];
  const older = [...common, "certificateManager=cert-manager", "serviceCertValidityDuration=1h"];
  const { installation } = render(...current.map((value) => `osm.${value}`));
  expect(render(...older.map((value) => `OpenServiceMesh.${value}`)).installation).toEqual(installation);
  expect(installation).toMatchObject({
    namespace: "mesh",
    image: "localhost/postern:v1",
    meshConfig: {
      traffic: { enableEgress: false, outboundPortExclusionList: [6379] },
      certificate: { serviceCertValidityDuration: "1h" },
    },
    root: { provider: { certManager: { issuerName: "mine" } } },
  });
});

test("a Vault token goes into a Secret, and nowhere else", () => {
  const { find, controller, installation } = render(
    "osm.certificateProvider.kind=vault",
    "osm.vault.host=vault.test",
    "osm.vault.token=hush",
  );
  expect(installation.root.provider.vault.token.secretKeyRef).toEqual({
    name: "osm-vault-token",
    key: "token",
    namespace: "osm-system",
  });
  expect(find("Secret", "osm-vault-token").data.token).toBe(btoa("hush"));
  expect(JSON.stringify(controller)).not.toContain("hush");
});

test("autoscaling takes over the replica count, and brings a disruption budget", () => {
  const { find, controller } = render("osm.osmController.autoScale.enable=true");
  expect(controller.spec.replicas).toBeUndefined();
  expect(find("HorizontalPodAutoscaler", "osm-controller-hpa").spec.metrics).toHaveLength(1);
  expect(find("PodDisruptionBudget", "osm-controller-pdb").spec.maxUnavailable).toBe(1);
});

test.each([
  ["osm.enableEgres=false", /enableEgres/],
  ["OpenServiceMesh.outboundPortExclusionList={70000}", /outboundPortExclusionList/],
  ["osm.certificateProvider.kind=acme", /certificateProvider.kind/],
  ["osm.certificateProvider.kind=vault", /osm.vault.host is needed/],
  ["osm.meshConfig.traffic.enableEgres=false", /did you mean enableEgress/],
])("%s is refused", (value, why) => {
  expect(() => render(value)).toThrow(why);
});
