import { describe, expect, test } from "vitest";
import { MeshConfig } from "../../shared/api/mesh-config.ts";
import { injectPod } from "./injector.ts";

const INJECTION = "openservicemesh.io/sidecar-injection";

function inject({ container = {}, spec = {}, metadata = {}, namespace = {}, settings = {} } = {}, pod = undefined) {
  const meshed = {
    name: "shop",
    labels: { "openservicemesh.io/monitored-by": "osm" },
    annotations: { [INJECTION]: "enabled" },
  };
  return injectPod(
    pod ?? { metadata, spec: { containers: [{ name: "app", ...container }], ...spec } },
    { metadata: { ...meshed, ...namespace } },
    {
      image: "postern",
      pullPolicy: "Never",
      pullSecrets: [],
      meshName: "osm",
      controlPlaneNamespace: "osm-system",
      settings: MeshConfig.crd.spec.parse(settings),
    },
  );
}

const settingsOf = (pod, index) => JSON.parse(pod.spec.initContainers[index].env[0].value);
const annotated = (key, value) => ({ metadata: { annotations: { [key]: value } } });
const labelled = (key) => ({ namespace: { labels: { "openservicemesh.io/monitored-by": "osm", [key]: "" } } });

test.each([
  ["the namespace asks", {}, true],
  ["only the pod asks, in any case", { namespace: { annotations: {} }, ...annotated(INJECTION, "YES") }, true],
  ["neither asks", { namespace: { annotations: {} } }, false],
  ["the pod declines", annotated(INJECTION, "false"), false],
  ["the pod is on the host's network", { spec: { hostNetwork: true } }, false],
  [
    "the namespace is in another mesh",
    { namespace: { labels: { "openservicemesh.io/monitored-by": "other" } } },
    false,
  ],
  ["the namespace is ignored", labelled("openservicemesh.io/ignore"), false],
  ["the namespace is marked as a control plane", labelled("control-plane"), false],
  ["the namespace is the control plane's", { namespace: { name: "osm-system" } }, false],
  ["the namespace is Kubernetes' own", { namespace: { name: "kube-system" } }, false],
])("decides by OSM's rules when %s", (_, input, injected) => {
  expect(inject(input).spec.initContainers !== undefined).toBe(injected);
});

test("a pod without a sidecar loses the label that says it has one", () => {
  const metadata = { labels: { "osm-proxy-uuid": "copied", app: "a" }, annotations: { [INJECTION]: "disabled" } };
  expect(inject({ metadata }).metadata.labels).toEqual({ app: "a" });
});

test.each([
  [annotated(INJECTION, "maybe"), /sidecar-injection is "maybe"; set it to enabled or disabled/],
  [annotated("openservicemesh.io/inbound-port-exclusion-list", "80,70000"), /holds "70000"; list ports/],
  [annotated("openservicemesh.io/outbound-ip-range-exclusion-list", "198.18.0.0/24\n-F"), /list address ranges/],
  [{ container: { securityContext: { runAsUser: 1500 } } }, /container app runs as UID 1500/],
  [
    { spec: { initContainers: [{ name: "first", securityContext: { runAsUser: 1500 } }] } },
    /container first runs as UID 1500/,
  ],
  [{ container: { ports: [{ containerPort: 15001 }] } }, /uses port 15001, which the sidecar needs/],
  [{ spec: { os: { name: "windows" } } }, /Linux only/],
])("refuses %j", (input, why) => {
  expect(() => inject(input)).toThrow(why);
});

test("a container that overrides the pod's UID of 1500 is admitted", () => {
  const pod = inject({
    spec: { securityContext: { runAsUser: 1500 } },
    container: { securityContext: { runAsUser: 1 } },
  });
  expect(pod.spec.initContainers).toHaveLength(2);
});

test("the pod's exclusions are united with the mesh's, and callers can read the inbound ones", () => {
  const settings = { traffic: { inboundPortExclusionList: [22], networkInterfaceExclusionList: ["net1"] } };
  const pod = inject({ settings, ...annotated("openservicemesh.io/inbound-port-exclusion-list", " 81, 22 ") });
  expect(settingsOf(pod, 0)).toMatchObject({ inboundPortExclusions: [22, 81], interfaceExclusions: ["net1"] });
  expect(pod.metadata.annotations["openservicemesh.io/inbound-port-exclusion-list"]).toBe("22,81");
});

test("the sidecar takes another name when the app has its own Envoy", () => {
  expect(inject({ container: { name: "envoy" } }).spec.initContainers[1].name).toBe("osm-proxy");
});

test("the token reaches the sidecar alone, and the Workload API only a pod that asks", () => {
  expect(inject().spec.containers).toEqual([{ name: "app" }]);
  const pod = inject(annotated("postern.mesh/workload-api", "enabled"));
  expect(pod.spec.containers[0].volumeMounts.map(({ name }) => name)).toEqual(["postern-workload-api"]);
  expect(pod.spec.containers[0].env[0].value).toBe(`unix://${settingsOf(pod, 1).workloadApiSocket}`);
});

test("a namespace with metrics on gives its pods the scrape annotations", () => {
  const pod = inject({
    namespace: { annotations: { [INJECTION]: "enabled", "openservicemesh.io/metrics": "enabled" } },
  });
  expect(pod.metadata.annotations).toMatchObject({ "prometheus.io/scrape": "true", "prometheus.io/port": "15010" });
});

describe("probes", () => {
  const container = {
    ports: [{ name: "web", containerPort: 8080 }],
    livenessProbe: { httpGet: { port: "web", path: "/a$(HOME)", scheme: "HTTPS" }, timeoutSeconds: 7 },
    readinessProbe: { tcpSocket: { port: 9000 } },
    startupProbe: { grpc: { port: 9090, service: "books" } },
  };

  test("go to the sidecar, which is told what each stands for", () => {
    const pod = inject({ container });
    expect(pod.spec.containers[0]).toMatchObject({
      livenessProbe: { httpGet: { port: 15901, path: "/osm-liveness-probe/app", scheme: "HTTP" }, timeoutSeconds: 7 },
      readinessProbe: { httpGet: { port: 15904, httpHeaders: [{ name: "Original-Tcp-Port", value: "9000" }] } },
      startupProbe: { httpGet: { port: 15903, path: "/osm-startup-probe/app" } },
    });
    expect(settingsOf(pod, 1).probes.map(({ timeoutSeconds, target }) => [timeoutSeconds, target])).toEqual([
      [7, { type: "https", port: 8080, path: "/a$(HOME)", headers: [] }],
      [1, { type: "tcp", port: 9000 }],
      [1, { type: "grpc", port: 9090, service: "books" }],
    ]);
    expect(pod.spec.initContainers[1].env[0].value).not.toContain("$(");
  });

  test("name no address, so that the kubelet reaches a pod that has only IPv6", () => {
    const { initContainers, containers } = inject({ container }).spec;
    const probes = [initContainers[1], containers[0]].flatMap((one) => [one.startupProbe, one.readinessProbe]);
    expect(probes.map(({ httpGet }) => httpGet.host)).toEqual([undefined, undefined, undefined, undefined]);
    expect(JSON.parse(initContainers[1].env[0].value).metrics.host).toBe("::");
  });

  test("are the same after a second injection", () => {
    const once = inject({ container });
    expect(inject({}, once).spec).toEqual(once.spec);
  });

  test("are left alone when they run a command, name another host, or use an excluded port", () => {
    const untouched = {
      livenessProbe: { exec: { command: ["true"] } },
      readinessProbe: { httpGet: { host: "elsewhere", port: 80 } },
      startupProbe: { tcpSocket: { port: 22 } },
    };
    const pod = inject({ container: untouched, settings: { traffic: { inboundPortExclusionList: [22] } } });
    expect(pod.spec.containers).toEqual([{ name: "app", ...untouched }]);
  });

  test("a hook's path cannot be guessed", () => {
    const hooked = { container: { lifecycle: { preStop: { httpGet: { port: 80, path: "/quit" } } } } };
    const [first, second] = [inject(hooked), inject(hooked)].map(
      (pod) => pod.spec.containers[0].lifecycle.preStop.httpGet.path,
    );
    expect(first).not.toBe(second);
  });
});
