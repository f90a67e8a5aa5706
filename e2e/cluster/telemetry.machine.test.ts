// Debian's Prometheus runs on the node with the chart's configuration, and the OpenTelemetry Collector in a meshed pod.
import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import type { AddressInfo } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { type parse, parseAllDocuments } from "yaml";
import type { Snapshot } from "../../cli/dashboard/snapshot.ts";
import { startDashboard } from "../interop/testing/dashboard.ts";
import { bodiesIn, collectorConfig } from "../interop/testing/otelcol.ts";
import { podDiscovery, withHttpDiscovery } from "../interop/testing/pod-discovery.ts";
import { freePort, resource } from "../local/testing/index.ts";
import { peer } from "../peers/path.ts";
import {
  api,
  apply,
  CHART,
  CONTROL_PLANE,
  deployApp,
  get,
  helm,
  kubectl,
  loadProgramImage,
  postern,
  readyPods,
  type TestPod,
  until,
  useNamespace,
} from "./testing/index.ts";

const BURST = 10_000;
const namespace = useNamespace("telemetry");
const folder = mkdtempSync(join(tmpdir(), "postern-prometheus-"));
const discovery = podDiscovery(api);
let addOns: ReturnType<typeof parse>[];
let prometheus: ChildProcess;
let prometheusUrl: string;
let client: TestPod;
let collector: TestPod;

function collectorManifests() {
  const metadata = { namespace, name: "otel" };
  const container = {
    name: "otelcol",
    image: loadProgramImage(peer("otelcol")),
    args: ["--config=/config/otelcol.yaml"],
    volumeMounts: [{ name: "config", mountPath: "/config" }],
  };
  return [
    { apiVersion: "v1", kind: "ConfigMap", metadata, data: { "otelcol.yaml": collectorConfig("127.0.0.1:4317") } },
    { apiVersion: "v1", kind: "Service", metadata, spec: { selector: { app: "otel" }, ports: [{ port: 4317 }] } },
    {
      apiVersion: "v1",
      kind: "Pod",
      metadata: { ...metadata, labels: { app: "otel" } },
      spec: { containers: [container], volumes: [{ name: "config", configMap: { name: "otel" } }] },
    },
  ];
}

async function startPrometheus() {
  const values = { osm: { deployPrometheus: true, deployGrafana: true, prometheus: { scrapeInterval: "1s" } } };
  const only = ["prometheus", "grafana"].map((name) => `--show-only=templates/monitoring/${name}.yaml`);
  const text = await helm([
    "template",
    "osm",
    CHART,
    "-n",
    CONTROL_PLANE,
    "--kube-version=1.34.0",
    `--set-json=${JSON.stringify(values)}`,
    ...only,
  ]);
  addOns = parseAllDocuments(text).map((document) => document.toJS());
  const files = addOns.find(({ data }) => data?.["prometheus.yml"]).data;
  await once(discovery.listen(0, "127.0.0.1"), "listening");
  const { port } = discovery.address() as AddressInfo;
  writeFileSync(join(folder, "prometheus.yml"), withHttpDiscovery(files["prometheus.yml"], `http://127.0.0.1:${port}`));
  writeFileSync(join(folder, "rules.yml"), files["rules.yml"]);
  const address = `127.0.0.1:${await freePort()}`;
  prometheusUrl = `http://${address}`;
  const args = [
    "--config.file=prometheus.yml",
    "--storage.tsdb.path=data",
    `--web.listen-address=${address}`,
    "--log.level=error",
  ];
  prometheus = spawn(peer("prometheus"), args, { cwd: folder, stdio: ["ignore", "ignore", "inherit"] });
}

async function query(expression: string): Promise<{ metric: Record<string, string>; value: [number, string] }[]> {
  const response = await fetch(`${prometheusUrl}/api/v1/query?query=${encodeURIComponent(expression)}`);
  const { data, error } = await response.json();
  if (error) throw new Error(`${expression}: ${error}`);
  return data.result;
}

const numberOf = async (expression: string) => Number((await query(expression))[0]?.value[1]);

beforeAll(async () => {
  expect((await postern(["metrics", "enable", "--namespace", namespace])).code).toBe(0);
  await startPrometheus();
  await apply(collectorManifests());
  [[client], [collector]] = await Promise.all([
    deployApp({ namespace, name: "web" }),
    readyPods(namespace, "otel"),
    deployApp({ namespace, name: "api" }),
  ]);
  await client.untilReaches("http://api");
});

afterAll(() => {
  prometheus?.kill("SIGKILL");
  discovery.close();
  rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
});

test("the API server accepts the add-ons, and the webhook refuses an unknown operator with its position", async () => {
  expect(await apply(addOns, "--dry-run=server")).toContain("deployment.apps/osm-grafana created");
  await expect(
    apply(resource("Telemetry", "bad", { accessLog: { format: "took %DURATON%" } }, namespace)),
  ).rejects.toThrow("unknown operator %DURATON% at position 6");
});

test("a burst reaches a collector in the mesh, a log file and Prometheus, to the request", async () => {
  const openTelemetry = { extensionService: { namespace, name: "otel" } };
  const backends = [{ file: { path: "/tmp/access.log" } }];
  const toApi = { targetRef: { kind: "MeshService", name: "api" }, default: { backends } };
  await apply([
    resource(
      "ExtensionService",
      "otel",
      { host: `otel.${namespace}.svc.cluster.local`, port: 4317, protocol: "h2c" },
      namespace,
    ),
    resource(
      "Telemetry",
      "web",
      {
        selector: { app: "web" },
        accessLog: { format: "%REQ(:PATH)%", filter: { status: [200, "5xx"] }, openTelemetry },
      },
      namespace,
    ),
    resource("MeshAccessLog", "web", { targetRef: { kind: "MeshService", name: "web" }, to: [toApi] }, namespace),
  ]);
  await until(
    "the policies to reach the sidecar",
    async () => JSON.parse(await client.admin("/config_dump")).telemetry.accessLogs.length === 3,
  );
  for (const kind of ["telemetry", "meshaccesslog"]) {
    await until(`the ${kind}'s status`, async () => (await get(kind, "web", "-n", namespace)).status.proxies === 1);
  }
  const labels = `source_namespace="${namespace}",source_kind="Deployment",source_name="web",destination_name="api"`;
  const total = `sum(osm_request_total{${labels},response_code="200"})`;
  await until("Prometheus to find the pod", async () => (await numberOf(total)) === 1);

  const load = await client.startLoad({ url: "http://api/burst", connections: 16, pauseMs: 0, count: BURST });
  await until("the burst to end", async () => (await load.report()).done);
  expect(await load.report()).toMatchObject({ succeeded: BURST, failed: 0 });

  const exported = async () => bodiesIn(await collector.logs("otelcol")).filter((body) => body === "/burst").length;
  await expect.poll(exported, { timeout: 90_000, interval: 1000 }).toBe(BURST);
  await expect.poll(() => numberOf(total), { timeout: 60_000 }).toBe(BURST + 1);
  await expect
    .poll(() => numberOf('sum(postern_access_log_records_total{sink="file"})'), { timeout: 60_000 })
    .toBe(BURST);
  expect(
    await numberOf(
      `sum(envoy_cluster_upstream_rq_xx{envoy_cluster_name="${namespace}/api|8080",envoy_response_code_class="2"})`,
    ),
  ).toBe(BURST + 1);
});

test("Prometheus scrapes each annotated pod once, whatever its ports, and drops one that loses the annotation", async () => {
  const targets = () => numberOf(`sum(up{source_namespace="${namespace}"})`);
  await expect.poll(targets, { timeout: 60_000 }).toBe(3);
  await kubectl(["annotate", "pod", "otel", "-n", namespace, "prometheus.io/scrape-"]);
  await expect.poll(targets, { timeout: 60_000 }).toBe(2);
});

test("every query of every dashboard has data", async () => {
  const load = await client.startLoad({ url: "http://api", mode: "fresh", connections: 1, pauseMs: 100 });
  onTestFinished(async () => void (await load.stop()));
  // The rates of the control plane need something to happen while Prometheus watches.
  await deployApp({ namespace, name: "late" });

  const dashboards = join(CHART, "monitoring/dashboards");
  const queries = readdirSync(dashboards).flatMap((file) => {
    const { panels, templating } = JSON.parse(readFileSync(join(dashboards, file), "utf8"));
    const variables = {
      __rate_interval: "5m",
      namespace,
      source: file.startsWith("pod") ? client.name : "web",
      destination: ".+",
    };
    const expressions: string[] = [
      ...panels.flatMap(({ targets }) => targets.map(({ expr }) => expr)),
      // A variable has data if some series has its label.
      ...templating.list
        .slice(1)
        .map(({ query }) =>
          query.replace(/^label_values\((.*), (\w+)\)$/, "count by ($2) ($1) unless on ($2) vector(0)"),
        ),
    ];
    return expressions.map((expression) => expression.replace(/\$(\w+)/g, (_, name) => variables[name]));
  });
  expect(queries.length).toBeGreaterThan(70);
  const withoutData = async () => {
    const empty = [];
    for (const one of queries) if (!(await query(one)).some(({ value }) => value[1] !== "NaN")) empty.push(one);
    return empty;
  };
  await expect.poll(withoutData, { timeout: 45_000, interval: 1000 }).toEqual([]);
});

test("postern dashboard reads the cluster", async () => {
  const dashboard = await startDashboard("--namespace", namespace);
  onTestFinished(async () => void (await dashboard.stop()));
  const snapshot: Snapshot = await (await fetch(`${dashboard.url}snapshot.json`)).json();
  expect(snapshot.edges).toContainEqual(expect.objectContaining({ from: `${namespace}/web`, to: `${namespace}/api` }));
  const { certificate } = snapshot.proxies.find(({ pod }) => pod === client.name)!;
  expect(certificate?.id).toBe(`spiffe://cluster.local/web/${namespace}`);
  expect(snapshot.roots.find(({ id }) => id === certificate?.root)?.state).toBe("active");
});
