// The first root from Helm values, for the issuers that OSM's chart did not have.
import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { expect, test } from "vitest";
import { parse } from "yaml";
import { readInstallation } from "../../controller/kubernetes/installation.ts";
import { peer } from "../peers/path.ts";

function providerFrom(osm: object) {
  const chart = join(import.meta.dirname, "../../charts/postern");
  const args = ["template", "osm", chart, "--kube-version=1.29.0", "--values=-"];
  const text = execFileSync(peer("helm"), args, { input: JSON.stringify({ osm }), encoding: "utf8", stdio: "pipe" });
  const manifests = text.split(/^---$/m).map((document) => parse(document));
  const controller = manifests.find((item) => item?.kind === "Deployment" && item.metadata.name === "osm-controller");
  return readInstallation(controller.spec.template.spec.containers[0].env.at(-1).value).root.provider;
}

const secret = { secretKeyRef: { name: "issuer", key: "key" } };

test.each([
  ["cfssl", "cfssl", { url: "https://cfssl.test", profile: "mesh", authKey: secret }],
  ["aws-pca", "awsPca", { arn: "arn:aws:acm-pca:eu-west-1:123456789012:certificate-authority/abc" }],
  ["azure-key-vault", "azureKeyVault", { vaultUrl: "https://vault.test", keyName: "root" }],
  ["certmaker", "certMaker", { url: "https://certmaker.test", token: secret }],
])("%s is the controller's first provider, and its settings are needed", (kind, field, settings) => {
  const provider = providerFrom({ certificateProvider: { kind }, [field]: settings });
  expect(Object.keys(provider)).toEqual([field]);
  expect(provider).toMatchObject({ [field]: settings });
  expect(() => providerFrom({ certificateProvider: { kind } })).toThrow(`osm.${field} is needed`);
});
