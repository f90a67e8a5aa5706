// Services and pods that exist only in the API server. Each Service has two pods, and may call the ten after it.
import { createLimiter } from "../../../controller/proxies/limiter.ts";
import { TOKEN_AUDIENCE } from "../../../controller/store/kubernetes/tokens.ts";
import { MONITORED_BY_LABEL, PROXY_UUID_LABEL, SERVICE_NAME_LABEL } from "../../../shared/api/labels.ts";
import { api } from "../../cluster/testing/pods.ts";

export const PODS_PER_SERVICE = 2;
export const CALLEES = 10;
/** Services call only within their namespace, so that a mesh of any number of namespaces is whole. */
export const SERVICES_PER_NAMESPACE = 100;

/** Keeps kube-proxy from spending the machine on rules that nothing uses. */
const UNPROXIED = { "service.kubernetes.io/service-proxy-name": "none" };
const limit = createLimiter(8);

export interface Service {
  namespace: string;
  name: string;
  callers: Service[];
  tokens: string[];
}

function create<T>(group: string, namespace: string, plural: string, body: object): Promise<T> {
  return limit(() => api.call<T>("POST", `${group}/namespaces/${namespace}/${plural}`, { body }));
}

/** The test cluster has addresses for only 254 Services. */
export async function addServiceAddresses(): Promise<void> {
  const body = { metadata: { name: "scale" }, spec: { cidrs: ["198.19.128.0/20"] } };
  await api.call("POST", "/apis/networking.k8s.io/v1/servicecidrs", { body });
}

export async function populate(index: number): Promise<Service[]> {
  const namespace = `scale-${index}`;
  await api.call("POST", "/api/v1/namespaces", { body: { metadata: { name: namespace } } });
  const services = Array.from(
    { length: SERVICES_PER_NAMESPACE },
    (_, n): Service => ({ namespace, name: `service-${n}`, callers: [], tokens: [] }),
  );
  for (const [n, service] of services.entries()) {
    service.callers = Array.from({ length: CALLEES }, (_, back) => services.at(n - back - 1)!);
  }
  await Promise.all(services.map((service, n) => createService(service, `10.${index}.${n}`)));
  // Joining the mesh last spares the webhooks.
  const labels = { [MONITORED_BY_LABEL]: "osm" };
  await api.call("PATCH", `/api/v1/namespaces/${namespace}`, { body: { metadata: { labels } } });
  await create("/apis/specs.smi-spec.io/v1alpha4", namespace, "httproutegroups", {
    apiVersion: "specs.smi-spec.io/v1alpha4",
    kind: "HTTPRouteGroup",
    metadata: { name: "routes" },
    spec: { matches: [{ name: "api", pathRegex: "/api/.*" }] },
  });
  await Promise.all(services.map((service) => grant(service.name, service, service.callers)));
  return services;
}

async function createService(service: Service, subnet: string): Promise<void> {
  const { namespace, name } = service;
  await create("/api/v1", namespace, "serviceaccounts", { metadata: { name } });
  await create("/api/v1", namespace, "services", {
    metadata: { name, labels: UNPROXIED },
    spec: { selector: { app: name }, ports: [{ name: "http", port: 80, targetPort: 8080 }] },
  });
  const endpoints = [];
  for (let n = 1; n <= PODS_PER_SERVICE; n++) {
    const pod = `${name}-7d9c8b6f5-pod${n}`;
    const { metadata } = await create<{ metadata: { uid: string } }>("/api/v1", namespace, "pods", {
      metadata: { name: pod, labels: { app: name, [PROXY_UUID_LABEL]: crypto.randomUUID() } },
      spec: { schedulerName: "none", serviceAccountName: name, containers: [{ name: "app", image: "none" }] },
    });
    const podIP = `${subnet}.${n}`;
    const body = { status: { phase: "Running", podIP, podIPs: [{ ip: podIP }] } };
    await limit(() => api.call("PATCH", `/api/v1/namespaces/${namespace}/pods/${pod}/status`, { body }));
    const targetRef = { kind: "Pod", name: pod, uid: metadata.uid };
    const { status } = await create<{ status: { token: string } }>(
      "/api/v1",
      namespace,
      `serviceaccounts/${name}/token`,
      {
        spec: {
          audiences: [TOKEN_AUDIENCE],
          expirationSeconds: 7200,
          boundObjectRef: { apiVersion: "v1", ...targetRef },
        },
      },
    );
    service.tokens.push(status.token);
    endpoints.push({ addresses: [podIP], conditions: { ready: true }, targetRef });
  }
  await create("/apis/discovery.k8s.io/v1", namespace, "endpointslices", {
    metadata: { name, labels: { [SERVICE_NAME_LABEL]: name, ...UNPROXIED } },
    addressType: "IPv4",
    ports: [{ name: "http", port: 8080 }],
    endpoints,
  });
}

export async function grant(name: string, destination: Service, sources: Service[]): Promise<void> {
  const account = ({ namespace, name }: Service) => ({ kind: "ServiceAccount", namespace, name });
  await create("/apis/access.smi-spec.io/v1alpha3", destination.namespace, "traffictargets", {
    apiVersion: "access.smi-spec.io/v1alpha3",
    kind: "TrafficTarget",
    metadata: { name },
    spec: {
      destination: account(destination),
      sources: sources.map(account),
      rules: [{ kind: "HTTPRouteGroup", name: "routes", matches: ["api"] }],
    },
  });
}

/** A change of endpoints that can be recognised when it arrives. */
export async function moveEndpoints({ namespace, name }: Service, port: number): Promise<void> {
  const path = `/apis/discovery.k8s.io/v1/namespaces/${namespace}/endpointslices/${name}`;
  await api.call("PATCH", path, { body: { ports: [{ name: "http", port }] } });
}

export async function limitConnections({ namespace, name }: Service, maxConnections: number): Promise<void> {
  await create("/apis/policy.openservicemesh.io/v1alpha1", namespace, "upstreamtrafficsettings", {
    apiVersion: "policy.openservicemesh.io/v1alpha1",
    kind: "UpstreamTrafficSetting",
    metadata: { name },
    spec: { host: `${name}.${namespace}.svc.cluster.local`, connectionSettings: { tcp: { maxConnections } } },
  });
}
