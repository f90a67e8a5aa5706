import { describe, expect, test } from "vitest";
import { TestCluster } from "../../controller/config/testing/cluster.ts";
import { checkPods } from "./check-pods.ts";
import { explainCall, explainEgress } from "./explain.ts";
import { CompiledMesh } from "./mesh.ts";
import { type RequestOptions, requestFrom } from "./request.ts";
import { type Sighting, suggestPolicy } from "./suggest.ts";

function setUp() {
  const cluster = new TestCluster();
  cluster.traffic({ enablePermissiveTrafficPolicyMode: false, enableEgress: false });
  cluster.pod("web-1");
  cluster.app("api");
  const mesh = new CompiledMesh(cluster);
  const explain = (name = "api", options: RequestOptions = {}, port = 80) =>
    explainCall(mesh, mesh.workload("shop/web-1"), { namespace: "shop", name, port }, requestFrom(options, name));
  return { cluster, mesh, explain };
}

describe("explain", () => {
  test("names the missing TrafficTarget, and then the one that allows the call", () => {
    const { cluster, explain } = setUp();
    expect(explain()).toMatchObject({
      allowed: false,
      fix: "add a TrafficTarget with destination shop/api and source shop/web",
    });
    cluster.target("web", "api");
    expect(explain()).toMatchObject({
      allowed: true,
      resources: [
        "MeshConfig osm-system/osm-mesh-config",
        "Service shop/api",
        "TrafficTarget shop/web-api",
        "HTTPRouteGroup shop/all",
      ],
    });
  });

  test("says why a TrafficTarget falls short", () => {
    const { cluster, explain } = setUp();
    cluster.target("web", "api", [{ kind: "HTTPRouteGroup", name: "all" }]);
    expect(explain().fix).toContain("TrafficTarget shop/web-api names no matches of the HTTPRouteGroup all");
  });

  test("follows a split, and is denied if any backend that would be called denies", () => {
    const { cluster, explain } = setUp();
    cluster.app("canary");
    cluster.split("api", { api: 9, canary: 1 });
    cluster.target("web", "api");
    expect(explain()).toMatchObject({ allowed: true, resources: expect.arrayContaining(["TrafficSplit shop/api"]) });
    cluster.target("web", "canary", [{ kind: "TCPRoute", name: "missing" }]);
    expect(explain()).toMatchObject({
      allowed: false,
      notes: expect.arrayContaining(["1 of 2 endpoints would allow it"]),
    });
  });

  test("tells a slip in the question from a denial by policy", () => {
    const { cluster, mesh, explain } = setUp();
    expect(explain("apj").fix).toBe("did you mean api.shop?");
    expect(explain("api", {}, 8080).fix).toBe("its ports are 80");
    expect(() => mesh.workload("shop/web1")).toThrow("did you mean shop/web-1?");
    cluster.slice("api", []);
    expect(explain().reason).toBe("shop/api:80 has no ready endpoints");
  });

  test("knows a caller with no sidecar, and one that goes outside", () => {
    const { cluster, mesh, explain } = setUp();
    const sources = [{ kind: "ServiceAccount", name: "web", namespace: "shop" }];
    cluster.add("Egress", "out", {
      spec: { sources, hosts: ["example.com"], ports: [{ number: 443, protocol: "https" }] },
    });
    const outside = (host: string) =>
      explainEgress(mesh, mesh.workload("shop/web-1"), { host, address: "192.0.2.1", port: 443 }, "https").allowed;
    expect(["example.com", "example.org"].map(outside)).toEqual([true, false]);

    cluster.pod("web-1", { meshed: false });
    expect(explain().reason).toBe("shop/web-1 has no sidecar");
    cluster.add("Namespace", "shop", { metadata: { annotations: { "postern.mesh/onboarding": "enabled" } } });
    expect(explain().allowed).toBe(true);
  });
});

test("check-pods lists the routes that are granted", () => {
  const { cluster, mesh } = setUp();
  const check = () => checkPods(mesh, mesh.workload("shop/web-1"), mesh.workload("shop/api-1"));
  expect(check()).toMatchObject([{ allowed: false }]);
  cluster.target("web", "api");
  expect(check()).toMatchObject([{ allowed: true, reason: "these HTTP routes are granted: * .* (all/all)" }]);
});

test("a suggestion gives each caller its own routes, merged over pods, and none to a caller with no sidecar", () => {
  const { cluster, explain } = setUp();
  const seen = (source: string, method: string, pathRegex: string): Sighting => ({
    ...{ destination: "shop/api", port: 8080, protocol: "http", lastSeen: "", opaque: 0 },
    source,
    plaintext: !source.includes("/"),
    requests: [{ method, pathRegex, count: 1 }],
  });
  const manifests = suggestPolicy([
    seen("shop/web", "GET", "/a-b"),
    seen("shop/web", "POST", "/a/b"),
    seen("shop/web", "PROPFIND", "/dav"),
    seen("other/web", "GET", "/admin"),
    seen("10.0.0.1", "GET", "/admin"),
  ]) as { kind: string; metadata: { name: string }; spec: object }[];
  for (const { kind, metadata, spec } of manifests) cluster.add(kind, metadata.name, { spec });

  const calls = [
    ["GET", "/a-b"],
    ["POST", "/a/b"],
    ["PROPFIND", "/dav"],
    ["POST", "/a-b"],
    ["GET", "/admin"],
  ];
  expect(calls.map(([method, path]) => explain("api", { method, path }).allowed)).toEqual([
    true,
    true,
    true,
    false,
    false,
  ]);
  expect(manifests.filter(({ kind }) => kind === "TrafficTarget")).toHaveLength(2);
});
