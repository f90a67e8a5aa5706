import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { freePort, type Sandbox, until } from "../processes.ts";
import type { Pair, PairOptions } from "./pair.ts";

export const LAUNCHER = join(import.meta.dirname, "../../../bin/postern");

export interface PosternPair extends Pair {
  adminPorts: number[];
  /** Replaces the manifests that were added to the pair's own. */
  apply(manifests: unknown[]): void;
}

interface Manifest {
  apiVersion: string;
  kind: string;
  metadata: object;
  spec: unknown;
}

export function manifest(apiVersion: string, kind: string, name: string, spec: unknown, namespace = "bench"): Manifest {
  return { apiVersion, kind, metadata: { name, namespace, labels: { app: name } }, spec };
}

export function meshConfig(spec: unknown): unknown {
  return manifest("config.openservicemesh.io/v1alpha2", "MeshConfig", "osm-mesh-config", spec, "osm-system");
}

export function telemetry(accessLog: unknown): unknown {
  return manifest("policy.openservicemesh.io/v1alpha1", "Telemetry", "logs", { accessLog });
}

export async function startPostern(sandbox: Sandbox, options: PairOptions, more: unknown[] = []): Promise<PosternPair> {
  const [port, meshPort] = [await freePort(), await freePort()];
  const adminPorts = [await freePort(), await freePort()];
  const workload = (name: string, spec: object): unknown =>
    manifest("postern.mesh/v1alpha1", "Workload", name, { serviceAccount: name, ...spec });
  const servicePort = {
    port: 80,
    targetPort: options.appPort,
    appProtocol: options.protocol === "tcp" ? "tcp" : "http",
  };
  const dir = join(sandbox.dir, "mesh");
  const write = (file: string, items: unknown[]): void =>
    writeFileSync(join(dir, file), JSON.stringify({ apiVersion: "v1", kind: "List", items }));
  mkdirSync(dir);
  write("more.json", more);
  write("mesh.json", [
    workload("web", { adminPort: adminPorts[0], outbound: [{ listen: port, service: "api.bench", port: 80 }] }),
    workload("api", { adminPort: adminPorts[1], inbound: [{ listen: meshPort, targetPort: options.appPort }] }),
    manifest("v1", "Service", "api", { selector: { app: "api" }, ports: [servicePort] }),
    ...(options.accessLog ? [] : [telemetry({ disabled: true })]),
    ...(options.rules > 0 ? policy(options.rules) : []),
  ]);
  sandbox.start("postern", process.execPath, [LAUNCHER, "local", dir]);
  for (const admin of adminPorts) await until("Postern", async () => (await adminGet(admin, "/ready")).ok);
  const pids = await Promise.all(adminPorts.map(pidAt));
  return { port, pids, adminPorts, apply: (items) => write("more.json", items) };
}

export function adminGet(port: number, path: string): Promise<Response> {
  return fetch(`http://127.0.0.1:${port}${path}`);
}

export async function pidAt(adminPort: number): Promise<number> {
  return ((await (await adminGet(adminPort, "/server_info")).json()) as { pid: number }).pid;
}

function policy(rules: number): unknown[] {
  const patterns = ["/orders/[0-9]+/items", "/static/.*", "/health", "/(users|teams)/[^/]+"];
  const matches = Array.from({ length: rules }, (_, index) => ({
    name: `rule-${index}`,
    methods: ["GET"],
    pathRegex: index === rules - 1 ? "/files/[a-z0-9]+" : `/v${index}${patterns[index % patterns.length]}`,
  }));
  const account = (name: string) => ({ kind: "ServiceAccount", name, namespace: "bench" });
  return [
    meshConfig({ traffic: { enablePermissiveTrafficPolicyMode: false } }),
    manifest("specs.smi-spec.io/v1alpha4", "HTTPRouteGroup", "routes", { matches }),
    manifest("access.smi-spec.io/v1alpha3", "TrafficTarget", "web-to-api", {
      destination: account("api"),
      sources: [account("web")],
      rules: [{ kind: "HTTPRouteGroup", name: "routes", matches: matches.map(({ name }) => name) }],
    }),
  ];
}
