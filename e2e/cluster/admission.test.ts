// The webhooks, as the real API server calls them. Dry runs keep it quick.
import { expect, onTestFinished, test } from "vitest";
import { APP_IMAGE, apply, CONTROL_PLANE, kubectl, useNamespace } from "./testing/index.ts";

const namespace = useNamespace("admission");

function pod(spec = {}, annotations = {}) {
  return {
    apiVersion: "v1",
    kind: "Pod",
    metadata: { namespace, name: "trial", annotations },
    spec: { containers: [{ name: "app", image: APP_IMAGE }], ...spec },
  };
}

async function admit(manifest: object) {
  return JSON.parse(await kubectl(["create", "-f", "-", "--dry-run=server", "-o", "json"], JSON.stringify(manifest)));
}

function routeGroup(match: object) {
  return {
    apiVersion: "specs.smi-spec.io/v1alpha4",
    kind: "HTTPRouteGroup",
    metadata: { namespace, name: "routes" },
    spec: { matches: [{ name: "all", ...match }] },
  };
}

test("a pod gets the init step and a native sidecar ahead of its own init containers, once", async () => {
  const first = await admit(pod({ initContainers: [{ name: "migrate", image: APP_IMAGE }] }));
  const copy = await admit({ ...first, metadata: { namespace, name: "copy", labels: first.metadata.labels } });
  for (const { spec } of [first, copy]) {
    expect(spec.initContainers.map(({ name, restartPolicy }) => [name, restartPolicy])).toEqual([
      ["osm-init", undefined],
      ["envoy", "Always"],
      ["migrate", undefined],
    ]);
  }
  expect(copy.metadata.labels["osm-proxy-uuid"]).not.toBe(first.metadata.labels["osm-proxy-uuid"]);
});

test("a LimitRange's defaults reach the added containers", async () => {
  const limits = [{ type: "Container", max: { memory: "1Gi" }, default: { memory: "512Mi" } }];
  await apply({ apiVersion: "v1", kind: "LimitRange", metadata: { namespace, name: "limits" }, spec: { limits } });
  onTestFinished(async () => void (await kubectl(["delete", "limitrange", "limits", "-n", namespace])));
  const memoryLimits = async () =>
    (await admit(pod())).spec.initContainers.map(({ resources }) => resources.limits?.memory);
  await expect.poll(memoryLimits, { timeout: 60_000 }).toEqual(["512Mi", "512Mi"]);
});

test("an app under the sidecar's UID is refused, and so is such a container added later", async () => {
  await expect(admit(pod({ securityContext: { runAsUser: 1500 } }))).rejects.toThrow(
    /container app runs as UID 1500.*escape the proxy/,
  );
  await apply(pod({ schedulingGates: [{ name: "postern.mesh/test" }] }));
  const ephemeralContainers = [{ name: "debug", image: APP_IMAGE, securityContext: { runAsUser: 1500 } }];
  const patch = [
    "patch",
    "pod",
    "trial",
    "-n",
    namespace,
    "--subresource=ephemeralcontainers",
    "-p",
    JSON.stringify({ spec: { ephemeralContainers } }),
  ];
  await expect(kubectl(patch)).rejects.toThrow(/container debug runs as UID 1500/);
});

test("a bad resource is refused, with the field and the fix", async () => {
  await expect(admit(routeGroup({ pathRegx: "/books" }))).rejects.toThrow(
    "spec.matches[0].pathRegx: unknown field; did you mean pathRegex?",
  );
  await expect(admit(routeGroup({ pathRegex: "/books(" }))).rejects.toThrow("spec.matches[0].pathRegex:");
  await expect(admit(routeGroup({ methods: ["FETCH"] }))).rejects.toThrow(/spec.matches\[0\].methods\[0\].*"GET"/);
  expect((await admit(routeGroup({ pathRegex: "/books" }))).spec.matches).toEqual([
    { name: "all", pathRegex: "/books" },
  ]);
  const tls12 = JSON.stringify({ spec: { sidecar: { tlsMaxProtocolVersion: "TLSv1_2" } } });
  const patch = [
    "patch",
    "meshconfig",
    "osm-mesh-config",
    "-n",
    CONTROL_PLANE,
    "--type=merge",
    "--dry-run=server",
    "-p",
    tls12,
  ];
  await expect(kubectl(patch)).rejects.toThrow(
    "spec.sidecar.tlsMaxProtocolVersion: Postern speaks TLS 1.3 only; set TLSv1_3",
  );
});

test("the root that is in use cannot be deleted", async () => {
  await expect(kubectl(["delete", "mrc", "--all", "-n", CONTROL_PLANE, "--dry-run=server"])).rejects.toThrow(
    "denied the request",
  );
});

test("the controller may not read Secrets elsewhere, change pods, or write CRDs", async () => {
  const may = (...what: string[]) =>
    kubectl(["auth", "can-i", ...what, `--as=system:serviceaccount:${CONTROL_PLANE}:osm-controller`]).then(
      () => true,
      () => false,
    );
  const asked = [
    ["get", "secrets", "-n", CONTROL_PLANE],
    ["get", "secrets", "-n", namespace],
    ["patch", "pods", "-n", namespace],
    ["patch", "configmaps/other", "-n", namespace],
    ["update", "crds", "-A"],
  ];
  expect(await Promise.all(asked.map((what) => may(...what)))).toEqual([true, false, false, false, false]);
});
