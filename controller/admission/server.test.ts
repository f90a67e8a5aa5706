import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { request } from "node:https";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { Registry } from "prom-client";
import { afterAll, expect, test } from "vitest";
import { createLogger } from "../../shared/log.ts";
import { makeCa } from "../../shared/pki/testing/index.ts";
import { openFolderStore } from "../store/folder/index.ts";
import { createAdmissionServer } from "./server.ts";

const log = createLogger("test", () => {});
const dir = mkdtempSync(join(tmpdir(), "postern-admission-"));
const otherController = {
  apiVersion: "v1",
  kind: "Service",
  metadata: { namespace: "other-mesh", name: "osm-controller" },
  spec: {},
};
writeFileSync(join(dir, "other.json"), JSON.stringify(otherController));
const store = await openFolderStore({ dir, log, run: true });
const server = createAdmissionServer({
  store,
  log,
  registry: new Registry(),
  image: "postern",
  pullPolicy: "Never",
  pullSecrets: [],
  meshName: "osm",
  obstacle: () => undefined,
});
let ca = makeCa();
const useCa = () => {
  const { cert, key } = ca.leaf({ dnsNames: ["webhook.test"] });
  server.useCertificate({ cert, key });
};
useCa();
const port = await server.listen(0, "127.0.0.1");

afterAll(async () => {
  await server.close();
  await store.close();
  rmSync(dir, { recursive: true });
});

/** With `length`, only the head is sent. */
function post(body, length = undefined) {
  const headers = { "content-type": "application/json", "content-length": length ?? Buffer.byteLength(body) };
  const options = {
    host: "127.0.0.1",
    port,
    path: "/validate",
    method: "POST",
    servername: "webhook.test",
    ca: ca.cert,
    agent: false,
    headers,
  };
  return new Promise((resolve, reject) => {
    request(options, async (response) => resolve({ status: response.statusCode, ...JSON.parse(await text(response)) }))
      .on("error", reject)
      .write(body);
  });
}

async function review(spec, oldSpec = undefined, namespace = "osm-system") {
  const kind = { group: "config.openservicemesh.io", version: "v1alpha2", kind: "MeshConfig" };
  const object = {
    apiVersion: `${kind.group}/${kind.version}`,
    kind: kind.kind,
    metadata: { name: "osm-mesh-config", namespace },
    spec,
  };
  return (
    await post(
      JSON.stringify({
        request: { uid: "1", kind, namespace, object, oldObject: oldSpec && { ...object, spec: oldSpec } },
      }),
    )
  ).response;
}

test("a setting that has no effect is admitted with a warning", async () => {
  expect(await review({ observability: { enableDebugServer: true } })).toEqual({
    uid: "1",
    allowed: true,
    warnings: [expect.stringContaining("enableDebugServer: has no effect")],
  });
});

test("an invalid spec is refused, unless the update leaves it as it was", async () => {
  const spec = { traffic: { enableEgres: false } };
  expect(await review(spec)).toMatchObject({
    allowed: false,
    status: { message: expect.stringContaining("did you mean enableEgress?") },
  });
  expect((await review(spec, spec)).allowed).toBe(true);
});

test("settings outside the control plane's namespace are refused, unless they are another mesh's", async () => {
  expect((await review({}, undefined, "shop")).status.message).toContain("metadata.namespace: must be osm-system");
  expect((await review({}, undefined, "other-mesh")).allowed).toBe(true);
});

test("a body that is no review, or is too large, is refused before it is read", async () => {
  expect(await post("{}")).toMatchObject({ status: 400, message: "the body is not an AdmissionReview" });
  expect((await post("{", 8 * 1024 * 1024)).status).toBe(413);
});

test("a certificate from another root is served with no restart", async () => {
  ca = makeCa();
  await expect(review({})).rejects.toThrow(/certificate/);
  useCa();
  expect((await review({})).allowed).toBe(true);
});
