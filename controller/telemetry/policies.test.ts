import { describe, expect, test } from "vitest";
import { findKind, LOCAL_KINDS } from "../../shared/api/kinds.ts";
import { describeProblem, validate } from "../../shared/api/validate.ts";
import { ResourceCache } from "../store/cache.ts";
import { listWorkloads } from "../store/workloads.ts";
import { LogPolicies } from "./policies.ts";

function manifest(apiVersion: string, kind: string) {
  return (key: string, spec: object, metadata = {}) => {
    const [namespace, name] = key.split("/");
    return { apiVersion, kind, metadata: { namespace, name, ...metadata }, spec };
  };
}
const telemetry = manifest("policy.openservicemesh.io/v1alpha1", "Telemetry");
const extension = manifest("config.openservicemesh.io/v1alpha2", "ExtensionService");
const meshAccessLog = manifest("kuma.io/v1alpha1", "MeshAccessLog");
const workload = (key: string, labels: object) => manifest("postern.mesh/v1alpha1", "Workload")(key, {}, { labels });
const service = (key: string, app: string) =>
  manifest("v1", "Service")(key, { selector: { app }, ports: [{ port: 80 }] });
type Manifest = ReturnType<typeof telemetry>;

const kindOf = (one: Manifest) => findKind(one.apiVersion, one.kind, LOCAL_KINDS)!;

function problemsOf(one: Manifest) {
  const result = validate(kindOf(one), one);
  return result.ok ? "" : result.errors.map(describeProblem).join("\n");
}

function mesh(...manifests: Manifest[]) {
  const cache = new ResourceCache(() => {});
  const pods = [
    workload("shop/web", { app: "web", version: "canary" }),
    workload("shop/api", { app: "api" }),
    workload("bank/web", { app: "web" }),
  ];
  for (const one of [...pods, service("shop/frontend", "web"), ...manifests]) {
    const result = validate(kindOf(one), one);
    if (!result.ok) throw new Error(problemsOf(one));
    cache.put(kindOf(one), result.resource);
  }
  const store = Object.assign(cache, {
    controlPlaneNamespace: "osm-system",
    monitors: (name: string) => name !== "out",
  });
  const policies = new LogPolicies(store, "osm");
  const workloads = listWorkloads(store);
  const verdicts = policies.verdicts(workloads);
  return {
    logs: (key: string) => policies.configFor(workloads.find((one) => one.key === key)!).accessLogs,
    verdict: (name: string) => verdicts.find(({ policy }) => policy.metadata.name === name),
  };
}

describe("Telemetry", () => {
  const says = (text: string, selector?: object) => ({ selector, accessLog: { format: text } });
  const created = (day: number) => ({ creationTimestamp: `2024-01-0${day}T00:00:00Z` });

  test("a selector beats the namespace, which beats the mesh, and a selector stays in its namespace", () => {
    const { logs, verdict } = mesh(
      telemetry("osm-system/all", says("mesh")),
      telemetry("shop/space", says("namespace")),
      telemetry("shop/picked", says("selector", { app: "web" })),
    );
    const formats = ["shop/web", "shop/api", "bank/web"].map((key) => logs(key).map(({ format }) => format));
    expect(formats).toEqual([[{ text: "selector" }], [{ text: "namespace" }], [{ text: "mesh" }]]);
    expect(verdict("all")).toMatchObject({ state: "committed", proxies: 1, reason: "applies to 1 proxy" });
  });

  test("a tie goes to the oldest, then by name, and the loser is told who won", () => {
    const { logs, verdict } = mesh(
      telemetry("shop/a", says("a"), created(2)),
      telemetry("shop/c", says("c"), created(1)),
      telemetry("shop/b", says("b"), created(1)),
    );
    expect(logs("shop/api")[0]?.format).toEqual({ text: "b" });
    expect(verdict("a")).toMatchObject({ proxies: 0, reason: expect.stringContaining("Telemetry shop/b") });
  });

  test("a policy that applies to nothing says why, and changes nothing", () => {
    const { logs, verdict } = mesh(
      telemetry("shop/typo", says("x", { app: "wbe" })),
      telemetry("out/outside", says("x")),
      telemetry("empty/lonely", says("x")),
      telemetry("bank/bare", {}),
    );
    for (const key of ["shop/web", "bank/web"]) expect(logs(key)).toEqual([{ sink: { type: "stdout" } }]);
    expect(["typo", "outside", "lonely"].map((name) => verdict(name)?.reason)).toEqual([
      "its selector matches no pod in shop that has a sidecar",
      "the namespace out is not in the mesh",
      "no pod in empty has a sidecar",
    ]);
  });

  test("export is added to standard output, which goes on alone while the ExtensionService is missing", () => {
    const openTelemetry = { extensionService: { namespace: "otel", name: "c" } };
    const policy = telemetry("shop/export", {
      accessLog: { openTelemetry, filter: { status: ["5xx", 429], minDuration: "1s" } },
    });
    const filter = {
      statuses: [
        { from: 500, to: 599 },
        { from: 429, to: 429 },
      ],
      minDurationMs: 1000,
    };
    expect(mesh(policy).logs("shop/web")).toEqual([{ sink: { type: "stdout" }, filter }]);
    expect(mesh(policy).verdict("export")).toMatchObject({
      state: "error",
      reason: expect.stringContaining("otel/c does not exist"),
    });
    const { logs } = mesh(policy, extension("otel/c", { host: "c.otel.svc.cluster.local", port: 4317 }));
    expect(logs("shop/web")[1]).toMatchObject({ sink: { type: "otlp", service: "otel/c:4317" }, filter });
  });
});

describe("MeshAccessLog", () => {
  const rule = (targetRef: object, ...paths: string[]) => ({
    targetRef,
    default: { backends: paths.map((path) => ({ file: { path } })) },
  });
  const MESH = { kind: "Mesh" };
  const from = (targetRef: object, path = "/tmp/a") => ({ targetRef, from: [rule(MESH, path)] });

  test.each([
    [MESH, ["shop/web", "shop/api", "bank/web"]],
    [{ kind: "MeshSubset", tags: { app: "web" } }, ["shop/web", "bank/web"]],
    [{ kind: "MeshSubset", tags: { "k8s.kuma.io/namespace": "bank" } }, ["bank/web"]],
    [{ kind: "MeshService", name: "frontend" }, ["shop/web"]],
    [{ kind: "MeshService", name: "frontend_shop_svc_80" }, ["shop/web"]],
    [{ kind: "MeshService", name: "frontend_shop_svc_81" }, []],
    [{ kind: "MeshService", name: "api" }, ["shop/api"]],
    [{ kind: "MeshServiceSubset", name: "frontend", tags: { version: "canary" } }, ["shop/web"]],
    [{ kind: "MeshServiceSubset", name: "frontend", tags: { version: "stable" } }, []],
  ])("the target %j covers %j", (targetRef, expected) => {
    const { logs } = mesh(meshAccessLog("kuma-system/log", from(targetRef)));
    expect(["shop/web", "shop/api", "bank/web"].filter((key) => logs(key).length > 1)).toEqual(expected);
  });

  test("a policy in an app's namespace stays there, and one for another mesh does nothing", () => {
    const { logs, verdict } = mesh(
      meshAccessLog("shop/own", from(MESH)),
      meshAccessLog("kuma-system/foreign", from(MESH), { labels: { "kuma.io/mesh": "blue" } }),
    );
    expect([logs("shop/web").length, logs("bank/web").length]).toEqual([2, 1]);
    expect(verdict("foreign")?.reason).toContain("names another mesh");
  });

  test("the more specific policy and destination replace the backends of the less", () => {
    const backend = { kind: "MeshService", name: "backend" };
    const { logs } = mesh(
      meshAccessLog("kuma-system/a", from({ kind: "MeshService", name: "frontend" }, "/tmp/specific")),
      meshAccessLog("kuma-system/b", { ...from(MESH), to: [rule(backend, "/tmp/backend"), rule(MESH, "/tmp/rest")] }),
    );
    expect(logs("shop/web").slice(1)).toMatchObject([
      { sink: { path: "/tmp/specific" }, direction: "inbound" },
      { sink: { path: "/tmp/backend" }, direction: "outbound", to: { name: "backend" } },
      { sink: { path: "/tmp/rest" }, direction: "outbound", exceptTo: [{ name: "backend" }] },
    ]);
  });

  const withBackend = (backend: object) => ({
    targetRef: MESH,
    to: [{ targetRef: MESH, default: { backends: [backend] } }],
  });
  test.each([
    [{ targetRef: MESH }, "needs from, to, or both"],
    [{ targetRef: MESH, from: [rule({ kind: "MeshService", name: "a" })] }, "spec.from[0].targetRef.kind"],
    [{ targetRef: MESH, to: [rule({ kind: "MeshSubset" })] }, "spec.to[0].targetRef.kind"],
    [from({ kind: "MeshService" }), "spec.targetRef.name: is required"],
    [from(MESH, "access.log"), "absolute path"],
    [from(MESH, "/tmp/../app/x"), "absolute path"],
    [withBackend({}), "needs either file or tcp"],
    [withBackend({ tcp: { address: "5000" } }), "must be host:port"],
    [withBackend({ file: { path: "/tmp/a", format: { plain: "a %KUMA_MASH%" } } }), "%KUMA_MASH% at position 3"],
  ])("refuses a faulty policy (%#)", (spec, message) => {
    expect(problemsOf(meshAccessLog("shop/bad", spec))).toContain(message);
  });
});

test.each([
  [
    telemetry("a/b", { accessLog: { format: "ok %NOPE%" } }),
    "spec.accessLog.format: unknown operator %NOPE% at position 4",
  ],
  [telemetry("a/b", { accessLogs: {} }), "did you mean accessLog?"],
  [telemetry("a/b", { accessLog: { filter: { status: ["500-400"] } } }), "such as 503, 5xx or 400-404"],
  [telemetry("a/b", { accessLog: { filter: { sampleRate: 10 } } }), "from 0 to 1"],
  [extension("a/b", { host: "http://c:4317", port: 4317 }), "no scheme or port"],
  [extension("a/b", { host: "c", port: 4317, tls: { ca: "junk" } }), "PEM certificates"],
])("refuses a faulty Telemetry or ExtensionService (%#)", (one, message) => {
  expect(problemsOf(one)).toContain(message);
});
