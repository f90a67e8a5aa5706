// Pods that run the test app (app/main.ts), and the orders that a test can give them.
import { text } from "node:stream/consumers";
import type { V1Pod } from "@kubernetes/client-node";
import { getFromPod } from "../../../cli/cluster/pod-port.ts";
import { KubernetesApi } from "../../../controller/store/kubernetes/api.ts";
import type { Answer, Call, Load, LoadReport } from "./app/calls.ts";
import { apply, until } from "./commands.ts";
import { APP_IMAGE } from "./images.ts";

const ORDERS_PORT = 7777;

export const api = new KubernetesApi();

export interface App {
  namespace: string;
  /** Of the Deployment, its ServiceAccount, and its Service: HTTP on port 80, TCP echo on 9000. */
  name: string;
  replicas?: number;
  labels?: Record<string, string>;
  annotations?: Record<string, string>;
  /** Fields to set in the app's container, in the pod's spec, and in the Service's spec. */
  container?: object;
  pod?: object;
  service?: object;
}

export function podTemplate({ name, labels, annotations, container, pod }: Omit<App, "namespace">) {
  const ports = [
    { name: "web", containerPort: 8080 },
    { name: "echo", containerPort: 9000 },
  ];
  // It has no readiness probe, which the kubelet would run at this rate for ever.
  const startupProbe = {
    httpGet: { path: "/started", port: "web" },
    periodSeconds: 1,
    timeoutSeconds: 5,
    failureThreshold: 300,
  };
  return {
    metadata: {
      labels: { app: name, ...labels },
      annotations: { "openservicemesh.io/inbound-port-exclusion-list": String(ORDERS_PORT), ...annotations },
    },
    spec: { containers: [{ name: "app", image: APP_IMAGE, ports, startupProbe, ...container }], ...pod },
  };
}

export function appManifests(app: App) {
  const { namespace, name, replicas = 1 } = app;
  const metadata = { namespace, name };
  const template = podTemplate({ ...app, pod: { serviceAccountName: name, ...app.pod } });
  const ports = [
    { name: "web", port: 80, targetPort: "web", appProtocol: "http" },
    { name: "echo", port: 9000, appProtocol: "tcp" },
  ];
  return [
    { apiVersion: "v1", kind: "ServiceAccount", metadata },
    { apiVersion: "v1", kind: "Service", metadata, spec: { selector: { app: name }, ports, ...app.service } },
    {
      apiVersion: "apps/v1",
      kind: "Deployment",
      metadata,
      spec: { replicas, selector: { matchLabels: { app: name } }, template },
    },
  ];
}

/** Resolves once the pods are ready. Callers hear of that a moment later: begin with `untilReaches`. */
export async function deployApp(app: App): Promise<TestPod[]> {
  await apply(appManifests(app));
  return readyPods(app.namespace, app.name, app.replicas);
}

/** The pods labelled `app=<name>` that are not being deleted. */
export async function podsOf(namespace: string, name: string): Promise<TestPod[]> {
  const pods = await api.items<V1Pod>(`/api/v1/namespaces/${namespace}/pods`, `app=${name}`);
  return pods.filter((pod) => !pod.metadata?.deletionTimestamp).map((pod) => new TestPod(pod));
}

export function readyPods(namespace: string, name: string, count = 1): Promise<TestPod[]> {
  return until(`${count} ready pods of ${namespace}/${name}`, async () => {
    const pods = await podsOf(namespace, name);
    return pods.length === count && pods.every((pod) => pod.ready) && pods;
  });
}

/** A pod as it was when it was listed. */
export class TestPod {
  readonly manifest: V1Pod;
  readonly namespace: string;
  readonly name: string;
  readonly ip: string;
  readonly ready: boolean;
  readonly #path: string;

  constructor(manifest: V1Pod) {
    this.manifest = manifest;
    this.namespace = manifest.metadata?.namespace ?? "";
    this.name = manifest.metadata?.name ?? "";
    this.ip = manifest.status?.podIP ?? "";
    this.ready =
      manifest.status?.conditions?.some(({ type, status }) => type === "Ready" && status === "True") ?? false;
    this.#path = `/api/v1/namespaces/${this.namespace}/pods/${this.name}`;
  }

  /** The app makes one HTTP call, on a new connection. */
  call(url: string, options: Omit<Call, "url"> = {}): Promise<Answer> {
    return this.#order("call", { url, ...options });
  }

  untilReaches(url: string, options: Omit<Call, "url"> = {}): Promise<Answer> {
    return until(`${this.name} to reach ${url}`, async () => {
      const answer = await this.call(url, options);
      if (answer.status !== 200) throw new Error(JSON.stringify(answer));
      return answer;
    });
  }

  callTcp(host: string, port: number, send: string): Promise<{ received: string; error?: string }> {
    return this.#order("tcp", { host, port, send });
  }

  /** The paths of the last requests that the app received. */
  seen(): Promise<string[]> {
    return this.#order("seen", {});
  }

  async startLoad(load: Load): Promise<Record<"report" | "stop", () => Promise<LoadReport>>> {
    const id = await this.#order<number>("load/start", load);
    return { report: () => this.#order("load/report", { id }), stop: () => this.#order("load/stop", { id }) };
  }

  /** From the sidecar's admin port, or from another port on the pod's loopback. */
  async admin(path: string, port?: number): Promise<string> {
    return (await getFromPod(api, { namespace: this.namespace, pod: this.name, port }, path)).body;
  }

  async logs(container = "envoy"): Promise<string> {
    return text(await api.open("GET", `${this.#path}/log?container=${container}`, {}));
  }

  /** Of all its containers, now. */
  async restarts(): Promise<number> {
    const { status } = await api.call<V1Pod>("GET", this.#path);
    const containers = [...(status?.initContainerStatuses ?? []), ...(status?.containerStatuses ?? [])];
    return containers.reduce((sum, { restartCount }) => sum + restartCount, 0);
  }

  #order<T>(order: string, body: object): Promise<T> {
    return api.call("POST", `${this.#path}:${ORDERS_PORT}/proxy/${order}`, { body });
  }
}
