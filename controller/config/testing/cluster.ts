// A cluster's resources in memory, for tests of what is compiled from them.
import { Namespace } from "../../../shared/api/core.ts";
import type { Kind, Resource } from "../../../shared/api/kind.ts";
import { CLUSTER_KINDS } from "../../../shared/api/kinds.ts";
import { describeProblem, validate } from "../../../shared/api/validate.ts";
import { ResourceCache } from "../../store/cache.ts";
import type { StoreReader } from "../../store/store.ts";

export interface PodOptions {
  ip?: string;
  ipv6?: string;
  account?: string;
  meshed?: boolean;
  annotations?: Record<string, string>;
}

/** Names are `<namespace>/<name>`, or a name in `shop`. Every namespace is in the mesh unless it is labelled `outside`. */
export class TestCluster extends ResourceCache implements StoreReader {
  readonly controlPlaneNamespace = "osm-system";
  #created = 0;

  constructor() {
    super((error) => {
      throw error;
    });
  }

  monitors(namespace: string): boolean {
    return !this.get(Namespace, "", namespace)?.metadata.labels.outside;
  }

  add(
    kindName: string,
    id: string,
    { metadata, ...fields }: { metadata?: object } & Record<string, unknown> = {},
  ): Resource {
    const kind = kindNamed(kindName);
    const [namespace, name] = place(kind, id);
    const creationTimestamp =
      this.get(kind, namespace, name)?.metadata.creationTimestamp ?? new Date(this.#created++ * 1000).toISOString();
    const manifest = {
      apiVersion: kind.apiVersion,
      kind: kind.kind,
      metadata: { namespace, name, creationTimestamp, ...metadata },
      ...fields,
    };
    const result = validate(kind, manifest);
    if (!result.ok) throw new Error(result.errors.map(describeProblem).join("; "));
    this.put(kind, result.resource);
    return result.resource;
  }

  drop(kindName: string, id: string): void {
    this.remove(kindNamed(kindName), ...place(kindNamed(kindName), id));
  }

  traffic(traffic: object): void {
    this.add("MeshConfig", "osm-system/osm-mesh-config", { spec: { traffic } });
  }

  /** Its label `app`, and by default its account, is its name without the `-1`. Its port 8080 is named `web`. */
  pod(id: string, { ip = "10.1.0.1", ipv6, account, meshed = true, annotations }: PodOptions = {}): void {
    const app = id.replace(/^.*\/|-\d+$/g, "");
    this.add("Pod", id, {
      metadata: { uid: id, annotations, labels: { app, ...(meshed && { "osm-proxy-uuid": id }) } },
      spec: {
        serviceAccountName: account ?? app,
        containers: [{ name: "app", ports: [{ name: "web", containerPort: 8080 }] }],
      },
      status: { podIP: ip, podIPs: ipv6 && [{ ip }, { ip: ipv6 }] },
    });
  }

  service(id: string, spec: object = {}, port: object = { appProtocol: "http" }): void {
    const defaults = {
      selector: { app: id.replace(/^.*\//, "") },
      clusterIP: "10.96.0.1",
      ports: [{ port: 80, targetPort: "web", ...port }],
    };
    this.add("Service", id, { spec: { ...defaults, ...spec } });
  }

  /** Each endpoint is a pod's name, its address, and its conditions. */
  slice(id: string, endpoints: [pod: string, address: string, conditions?: object][], addressType = "IPv4"): void {
    this.add("EndpointSlice", `${id}-${addressType.toLowerCase()}`, {
      metadata: { labels: { "kubernetes.io/service-name": id.replace(/^.*\//, "") } },
      addressType,
      ports: [{ port: 8080 }],
      endpoints: endpoints.map(([name, address, conditions]) => ({
        addresses: [address],
        conditions,
        targetRef: { kind: "Pod", name },
      })),
    });
  }

  /** A Service with one pod. */
  app(id: string, ip = "10.1.0.1"): void {
    this.pod(`${id}-1`, { ip });
    this.service(id);
    this.slice(id, [[`${id.replace(/^.*\//, "")}-1`, ip]]);
  }

  target(
    from: string,
    to: string,
    rules: object[] = [{ kind: "HTTPRouteGroup", name: "all", matches: ["all"] }],
  ): void {
    const account = (name: string) => ({ kind: "ServiceAccount", name });
    this.add("HTTPRouteGroup", "all", { spec: { matches: [{ name: "all" }] } });
    this.add("TrafficTarget", `${from}-${to}`, { spec: { destination: account(to), sources: [account(from)], rules } });
  }

  split(name: string, weights: Record<string, number>, apex = name): void {
    this.add("TrafficSplit", name, {
      spec: { service: apex, backends: Object.entries(weights).map(([service, weight]) => ({ service, weight })) },
    });
  }
}

function kindNamed(name: string): Kind {
  return CLUSTER_KINDS.find(({ kind }) => kind === name)!;
}

function place(kind: Kind, id: string): [string, string] {
  const [name = "", namespace = kind.namespaced ? "shop" : ""] = id.split("/").reverse();
  return [namespace, name];
}
