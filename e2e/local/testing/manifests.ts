// Short ways to write manifests. Everything is in the namespace `shop` unless it says otherwise.
import { LOCAL_KINDS } from "../../../shared/api/kinds.ts";
import { freePort } from "../../../shared/testing/ports.ts";

export type Manifest = { apiVersion: string; kind: string; metadata: { name: string; namespace?: string } } & Record<
  string,
  unknown
>;

export interface TestWorkload {
  manifest: Manifest;
  /** `<namespace>/<name>`. */
  key: string;
  adminPort: number;
  /** The mTLS listener in front of an app's port; the first by default. */
  inbound(targetPort?: number): number;
  /** The listener for an entry of `calls`; the first by default. */
  outbound(call?: string): number;
}

export interface WorkloadOptions {
  namespace?: string;
  /** The name without its `-1` by default, as is the label `app`. */
  account?: string;
  labels?: Record<string, string>;
  annotations?: Record<string, string>;
  /** The app's ports. */
  serves?: number[];
  /** Each a Service such as `api:80` or `api.shop:80`, or an outside address such as `127.0.0.1:5432`. */
  calls?: string[];
}

/** A Workload on free ports. */
export async function workload(name: string, options: WorkloadOptions = {}): Promise<TestWorkload> {
  const app = name.replace(/-\d+$/, "");
  const { namespace = "shop", account = app, labels = { app }, annotations, serves = [], calls = [] } = options;
  const adminPort = await freePort();
  const inbound = await Promise.all(serves.map(async (targetPort) => ({ listen: await freePort(), targetPort })));
  const outbound = await Promise.all(
    calls.map(async (call) => {
      const [host = "", port] = call.split(":");
      return { listen: await freePort(), [/^[\d.]+$/.test(host) ? "address" : "service"]: host, port: Number(port) };
    }),
  );
  return {
    manifest: {
      ...resource("Workload", name, { serviceAccount: account, adminPort, inbound, outbound }),
      metadata: { name, namespace, ...{ labels, annotations } },
    },
    key: `${namespace}/${name}`,
    adminPort,
    inbound: (targetPort = serves[0]) => inbound[serves.indexOf(targetPort!)]!.listen,
    outbound: (call = calls[0]) => outbound[calls.indexOf(call!)]!.listen,
  };
}

export interface ServicePort {
  port: number;
  targetPort?: number | string;
  appProtocol?: string;
  name?: string;
}

/** It selects `app: <name>` by default. */
export function service(
  name: string,
  ports: ServicePort[],
  options: { namespace?: string; selector?: Record<string, string> } = {},
): Manifest {
  return resource("Service", name, { selector: options.selector ?? { app: name }, ports }, options.namespace);
}

export function meshConfig(spec: object): Manifest {
  return resource("MeshConfig", "osm-mesh-config", spec, "osm-system");
}

export function namespace(name: string, annotations: Record<string, string>): Manifest {
  return { apiVersion: "v1", kind: "Namespace", metadata: { name, ...{ annotations } } };
}

/** Any registered kind, by its name. */
export function resource(kind: string, name: string, spec: object, namespace = "shop"): Manifest {
  return {
    apiVersion: LOCAL_KINDS.find((known) => known.kind === kind)!.apiVersion,
    kind,
    metadata: { name, namespace },
    spec,
  };
}
