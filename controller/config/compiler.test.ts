import fc from "fast-check";
import { describe, expect, test, vi } from "vitest";
import { IngressBackend } from "../../shared/api/policy.ts";
import { createLogger } from "../../shared/log.ts";
import { DEFAULT_TELEMETRY } from "../../shared/protocol/telemetry.ts";
import { findWorkload, listWorkloads } from "../store/workloads.ts";
import { ConfigCompiler } from "./compiler.ts";
import { findConflicts } from "./conflicts.ts";
import { assessPolicies } from "./statuses.ts";
import { TestCluster } from "./testing/cluster.ts";
import { LiveViews } from "./views.ts";

const ENFORCE = { enablePermissiveTrafficPolicyMode: false };
const web = { kind: "ServiceAccount", name: "web", namespace: "shop" };
const ingressSpec = {
  backends: [{ name: "api", port: { number: 8080, protocol: "http" } }],
  sources: [{ kind: "Service", namespace: "edge", name: "gateway" }],
};

function setUp() {
  const cluster = new TestCluster();
  const compiler = new ConfigCompiler(cluster);
  cluster.pod("web-1");
  cluster.app("api");
  const config = (pod = "web-1") => compiler.compile(findWorkload(cluster, "shop", pod)!, DEFAULT_TELEMETRY);
  const endpoints = () => config().services["shop/api:80"]!.endpoints;
  return { cluster, compiler, config, endpoints };
}

describe("Services", () => {
  test("a ClusterIP leads to pods on their named target port, which they then admit", () => {
    const { config } = setUp();
    expect(config().services["shop/api:80"]).toMatchObject({
      clusterIPs: ["10.96.0.1"],
      protocol: "http",
      endpoints: [{ pod: "api-1", address: "10.1.0.1", port: 8080, account: "shop/api", ready: true }],
    });
    expect(config("api-1").inbound).toMatchObject([
      { targetPort: 8080, services: ["api"], access: { mode: "permissive" } },
    ]);
    expect(config().inbound).toEqual([]);
  });

  test("a headless member is followed to its new address, ready or not", () => {
    const { cluster, config } = setUp();
    cluster.service("api", { clusterIP: "None" });
    cluster.pod("api-1", { ip: "10.1.0.9" });
    cluster.slice("api", [["api-1", "10.1.0.9", { ready: false }]]);
    expect(config().services["shop/api:80"]).toMatchObject({
      clusterIPs: [],
      endpoints: [{ address: "10.1.0.9", ready: false }],
    });
  });

  test("only a pod that is known to have no sidecar there is dialled in plaintext", () => {
    const { cluster, endpoints } = setUp();
    const accounts = () => endpoints().map(({ account }) => account);
    cluster.slice("api", [
      ["api-1", "10.1.0.1"],
      ["api-2", "10.1.0.2"],
    ]);
    expect(accounts()).toEqual(["shop/api"]);
    cluster.pod("api-2", { ip: "10.1.0.2", meshed: false });
    expect(accounts()).toEqual(["shop/api", undefined]);
    cluster.pod("api-1", { annotations: { "openservicemesh.io/inbound-port-exclusion-list": "1, 8080" } });
    expect(accounts()).toEqual([undefined, undefined]);
  });

  test("a dual-stack pod is balanced over IPv4 alone", () => {
    const { cluster, endpoints } = setUp();
    cluster.pod("api-1", { ipv6: "fd00::1" });
    cluster.slice("api", [["api-1", "fd00::1"]], "IPv6");
    expect(endpoints()).toMatchObject([
      { address: "10.1.0.1", ready: true },
      { address: "fd00::1", ready: false },
    ]);
  });

  test("an IPv6-only pod is dialled with mutual TLS, listens on IPv6, and in PodIP mode reaches its app there", () => {
    const { cluster, config } = setUp();
    cluster.pod("six-1", { ip: "fd00::6" });
    cluster.service("six", { clusterIP: "fd00:96::6" });
    cluster.slice("six", [["six-1", "fd00::6"]], "IPv6");
    expect(config().services["shop/six:80"]).toMatchObject({
      clusterIPs: ["fd00:96::6"],
      endpoints: [{ address: "fd00::6", account: "shop/six", ready: true }],
    });
    expect(config("six-1").listeners.map(({ host }) => host)).toEqual(expect.arrayContaining(["::", "::1"]));
    cluster.add("MeshConfig", "osm-system/osm-mesh-config", { spec: { sidecar: { localProxyMode: "PodIP" } } });
    expect(config("six-1").settings.appHost).toBe("fd00::6");
  });

  test("a pod that is shutting down is used only while no other is ready", () => {
    const { cluster, endpoints } = setUp();
    const leaving: [string, string, object] = ["api-1", "10.1.0.1", { ready: false, serving: true, terminating: true }];
    cluster.pod("api-2", { ip: "10.1.0.2" });
    cluster.slice("api", [leaving]);
    expect(endpoints().map(({ ready }) => ready)).toEqual([true]);
    cluster.slice("api", [leaving, ["api-2", "10.1.0.2"]]);
    expect(endpoints().map(({ ready }) => ready)).toEqual([false, true]);
  });

  test("a slice cannot give its own pod an address that belongs to another namespace", () => {
    const { cluster, config } = setUp();
    cluster.pod("other/db-1", { ip: "10.2.0.1", meshed: false });
    cluster.service("other/db", { clusterIP: "None" });
    cluster.slice("other/db", [
      ["db-1", "10.1.0.1"],
      ["db-1", "10.96.0.1"],
      ["db-1", "10.2.0.1"],
    ]);
    expect(config().services["other/db:80"]!.endpoints.map(({ address }) => address)).toEqual(["10.2.0.1"]);
  });

  test.each([15000, 15001, 15003])("a Service does not open the sidecar's own port %d", (targetPort) => {
    const { cluster, config } = setUp();
    cluster.service("api", {}, { targetPort });
    expect(config("api-1").inbound).toEqual([]);
  });

  test("the sidecar's metrics port is not captured, so a meshed scraper dials it in plaintext", () => {
    const { cluster, endpoints } = setUp();
    cluster.add("EndpointSlice", "api-ipv4", {
      metadata: { labels: { "kubernetes.io/service-name": "api" } },
      addressType: "IPv4",
      ports: [{ port: 15010 }],
      endpoints: [{ addresses: ["10.1.0.1"], targetRef: { kind: "Pod", name: "api-1" } }],
    });
    expect(endpoints().map(({ account }) => account)).toEqual([undefined]);
  });

  test("what is outside the mesh is left to Egress", () => {
    const { cluster, config } = setUp();
    cluster.app("other/db");
    cluster.service("manual", { selector: undefined });
    cluster.service("dns", {}, { protocol: "UDP" });
    expect(Object.keys(config().services).sort()).toEqual(["other/db:80", "shop/api:80"]);
    cluster.add("Namespace", "other", { metadata: { labels: { outside: "yes" } } });
    expect(Object.keys(config().services)).toEqual(["shop/api:80"]);
  });

  test.each([
    [{ appProtocol: "grpc" }, "http"],
    [{ appProtocol: "mysql" }, "tcp"],
    [{ name: "tcp-server-first-db" }, "tcp"],
    [{ name: "http-web" }, "http"],
    [{ name: "https" }, "auto"],
  ])("the port %j is %s", (port, protocol) => {
    const { cluster, config } = setUp();
    cluster.service("api", {}, port);
    expect([config().services["shop/api:80"]!.protocol, config("api-1").inbound[0]!.protocol]).toEqual([
      protocol,
      protocol,
    ]);
  });
});

describe("policy", () => {
  const http = { kind: "HTTPRouteGroup", name: "all", matches: ["all"] };
  const tcp = (name: string) => ({ kind: "TCPRoute", name });

  test.each<[string | undefined, object[], string]>([
    ["http", [http], "routes"],
    ["http", [http, tcp("right")], "routes"],
    ["http", [http, tcp("wrong")], "nothing"],
    ["http", [http, tcp("missing")], "nothing"],
    ["http", [http, { kind: "UDPRoute", name: "any" }], "nothing"],
    ["http", [{ ...http, matches: undefined }], "nothing"],
    ["http", [tcp("right")], "nothing"],
    ["tcp", [tcp("right")], "everything"],
    ["tcp", [tcp("wrong")], "nothing"],
    ["tcp", [http], "everything"],
    ["tcp", [], "nothing"],
    [undefined, [tcp("right")], "everything"],
    [undefined, [http, tcp("right")], "routes"],
  ])("on a port declared %s, the rules %j grant %s", (appProtocol, rules, granted) => {
    const { cluster, config } = setUp();
    cluster.traffic(ENFORCE);
    cluster.service("api", {}, { appProtocol });
    cluster.add("TCPRoute", "right", { spec: { matches: { ports: [8080] } } });
    cluster.add("TCPRoute", "wrong", { spec: { matches: { ports: [80] } } });
    cluster.target("web", "api", rules);
    const { routes, shortfall } = config("api-1").inbound[0]!.access.grants[0]!;
    expect(routes ? (routes.length ? "routes" : "nothing") : "everything").toBe(granted);
    expect(shortfall !== undefined).toBe(granted === "nothing");
  });

  test("a namespace's own mode wins, and one that cannot be read enforces", () => {
    const { cluster, config } = setUp();
    const modeWith = (value: string) => {
      cluster.add("Namespace", "shop", { metadata: { annotations: { "postern.mesh/access-mode": value } } });
      return [config("api-1").inbound[0]!.access.mode, Object.keys(config().services).length];
    };
    expect(["audit", "enforce", "audti"].map(modeWith)).toEqual([
      ["audit", 1],
      ["enforce", 0],
      ["enforce", 0],
    ]);
  });

  test("a caller gets only the endpoints and backends that admit it, yet the rest are still known to be meshed", () => {
    const { cluster, config, compiler, endpoints } = setUp();
    cluster.traffic(ENFORCE);
    cluster.target("web", "api");
    cluster.pod("api-2", { account: "other" });
    cluster.slice("api", [
      ["api-1", "10.1.0.1"],
      ["api-2", "10.1.0.2"],
    ]);
    cluster.app("canary", "10.1.0.3");
    cluster.split("api", { api: 9, canary: 1, missing: 1 });
    expect(endpoints().map(({ pod }) => pod)).toEqual(["api-1"]);
    expect(config().services["shop/api:80"]!.split).toEqual([{ service: "shop/api:80", weight: 9 }]);
    expect([8080, 22].map((port) => compiler.catalog().meshServiceAt("10.1.0.3", port))).toEqual([
      "shop/canary:80",
      undefined,
    ]);
  });

  test("an IngressBackend follows its source's endpoints, and with none admits nobody and says so", () => {
    const { cluster, config, compiler } = setUp();
    cluster.add("IngressBackend", "api", { spec: ingressSpec });
    const state = () => [
      config("api-1").inbound[0]!.ingress!.sourceRanges,
      assessPolicies(cluster, compiler.endpoints)[0]!.state,
    ];
    expect(state()).toEqual([[], "error"]);
    cluster.app("edge/gateway", "10.2.0.7");
    expect(state()).toEqual([["10.2.0.7/32"], "committed"]);
    const second = cluster.add("IngressBackend", "second", { spec: ingressSpec });
    expect(findConflicts(cluster, IngressBackend, second)[0]?.message).toContain(
      "shop/api already covers port 8080 of shop/api",
    );
  });

  test("of two splits the older wins, and the other says so", () => {
    const { cluster, config, compiler } = setUp();
    cluster.split("old", { api: 1 }, "api");
    cluster.split("new", { api: 2 }, "api.shop");
    expect(config().services["shop/api:80"]!.split).toMatchObject([{ weight: 1 }]);
    expect(assessPolicies(cluster, compiler.endpoints).map(({ reason }) => reason)).toEqual([
      "in force",
      "it loses the Service shop/api to the older shop/old",
    ]);
  });
});

describe("cost", () => {
  test("a thousand Services that a workload may not call leave its configuration the very same", () => {
    const { cluster, config } = setUp();
    cluster.traffic(ENFORCE);
    cluster.target("web", "api");
    const before = config();
    for (let index = 0; index < 1000; index++) cluster.app(`other${index}`);
    expect(config()).toBe(before);
  });

  test("proxies share their Services, and a moved endpoint replaces only what holds it", () => {
    const { cluster, config } = setUp();
    cluster.app("db");
    const before = config();
    cluster.slice("api", [["api-1", "10.1.0.9"]]);
    const after = config();
    expect(after.services).toBe(config("db-1").services);
    expect(after.services["shop/db:80"]).toBe(before.services["shop/db:80"]);
    expect(Object.keys(after).filter((part) => after[part] !== before[part])).toEqual(["services"]);
  });

  test("a burst of changes tells only the proxies that it concerns, once", async () => {
    const { cluster } = setUp();
    cluster.traffic(ENFORCE);
    cluster.target("web", "api");
    const views = new LiveViews({ store: cluster, log: createLogger("test"), telemetryFor: () => DEFAULT_TELEMETRY });
    const told: string[] = [];
    for (const pod of ["web-1", "api-1"]) views.subscribe({ namespace: "shop", pod }, () => told.push(pod));
    for (const address of ["10.1.0.8", "10.1.0.9"]) cluster.slice("api", [["api-1", address]]);
    await vi.waitFor(() => expect(views.queued).toBe(0), 20_000);
    expect(told).toEqual(["web-1"]);
  });
});

test("a timeout that is meant as for ever does not overflow a timer, which would fire at once", () => {
  const { cluster, config } = setUp();
  const ever = "87600h";
  const limits = { handshakeTimeout: ever, headTimeout: ever, drainTimeout: ever };
  cluster.add("MeshConfig", "osm-system/osm-mesh-config", { spec: { sidecar: { limits } } });
  cluster.add("UpstreamTrafficSetting", "api", {
    spec: { host: "api.shop.svc.cluster.local", connectionSettings: { tcp: { connectTimeout: ever } } },
  });
  cluster.add("Retry", "api", {
    spec: {
      source: web,
      destinations: [{ kind: "Service", namespace: "shop", name: "api" }],
      retryPolicy: { retryOn: "5xx", perTryTimeout: ever, retryBackoffBaseInterval: ever },
    },
  });
  const { retry, limits: upstream } = config().services["shop/api:80"]!;
  const waits = [retry!.perTryTimeoutMs, 10 * retry!.backoffBaseMs, upstream!.connectTimeoutMs!];
  for (const ms of [...waits, ...Object.values(config().settings.limits)]) {
    expect(ms).toBeGreaterThan(24 * 3_600_000);
    expect(ms).toBeLessThan(2 ** 31);
  }
});

test("after any series of changes, each view equals one compiled from nothing", () => {
  const changes: ((cluster: TestCluster, a: string, b: string, flag: boolean) => void)[] = [
    (cluster, a) => cluster.app(a),
    (cluster, a, b, meshed) => cluster.pod(`${a}-1`, { account: b, meshed }),
    (cluster, a, b, ready) =>
      cluster.slice(a, [
        [`${a}-1`, "10.1.0.1", { ready }],
        [`${b}-1`, "10.1.0.1"],
      ]),
    (cluster, a, _, flag) => cluster.service(a, {}, { port: flag ? 80 : 81 }),
    (cluster, a, b) => cluster.target(a, b),
    (cluster, a, b, flag) => cluster.split(a, { [a]: 1, [b]: flag ? 2 : 0 }),
    (cluster, _a, _b, flag) => cluster.traffic({ enablePermissiveTrafficPolicyMode: flag, enableEgress: flag }),
    (cluster, a, _, flag) =>
      cluster.add("Namespace", "shop", {
        metadata: {
          labels: a === "db" && flag ? { outside: "yes" } : {},
          annotations: flag ? {} : { "postern.mesh/access-mode": "enforce" },
        },
      }),
    (cluster, a, _, flag) =>
      cluster.add("UpstreamTrafficSetting", a, {
        spec: { host: `${a}.shop.svc.cluster.local`, connectionSettings: { tcp: { maxConnections: Number(flag) } } },
      }),
    (cluster, a, b) =>
      cluster.add("Retry", a, {
        spec: {
          source: web,
          destinations: [{ kind: "Service", namespace: "shop", name: b }],
          retryPolicy: { retryOn: "5xx" },
        },
      }),
    (cluster, a) =>
      cluster.add("Egress", a, {
        spec: {
          sources: [web],
          hosts: [a],
          ports: [{ number: 80, protocol: "http" }],
          matches: [{ apiGroup: "", kind: "HTTPRouteGroup", name: "all" }],
        },
      }),
    (cluster, a) =>
      cluster.add("IngressBackend", "api", {
        spec: { ...ingressSpec, sources: [{ kind: "Service", namespace: "shop", name: a }] },
      }),
    (cluster, a) => cluster.drop("Pod", `${a}-1`),
    (cluster, a) => cluster.drop("Service", a),
    (cluster, a) => cluster.drop("EndpointSlice", `${a}-ipv4`),
    (cluster, a, b) => cluster.drop("TrafficTarget", `${a}-${b}`),
    (cluster, a) => cluster.drop("TrafficSplit", a),
    (cluster) => cluster.drop("HTTPRouteGroup", "all"),
  ];
  const name = fc.constantFrom("web", "api", "db");
  const step = fc.tuple(fc.nat(changes.length - 1), name, name, fc.boolean(), fc.boolean());
  fc.assert(
    fc.property(fc.array(step, { maxLength: 30, size: "max" }), (steps) => {
      const { cluster, compiler } = setUp();
      cluster.app("db");
      const views = (by: ConfigCompiler) =>
        listWorkloads(cluster).map((workload) => by.compile(workload, DEFAULT_TELEMETRY));
      for (const [change, a, b, flag, look] of steps) {
        changes[change]!(cluster, a, b, flag);
        if (!look) continue;
        const fresh = new ConfigCompiler(cluster);
        expect(views(compiler)).toStrictEqual(JSON.parse(JSON.stringify(views(fresh))));
        fresh.close();
      }
    }),
    { seed: 7, numRuns: 50 },
  );
});
