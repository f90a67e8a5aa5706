// The chart's Prometheus, Grafana and operator objects, as far as they can be checked without a cluster.
import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, expect, test } from "vitest";
import { parse, parseAllDocuments } from "yaml";
import { peer } from "../peers/path.ts";
import { withHttpDiscovery } from "./testing/pod-discovery.ts";

const CHART = join(import.meta.dirname, "../../charts/postern");
const folder = mkdtempSync(join(tmpdir(), "postern-monitoring-"));
afterAll(() => rmSync(folder, { recursive: true }));

const run = (program: string, ...args: string[]) =>
  execFileSync(peer(program), args, { cwd: folder, encoding: "utf8" });

function render(osm: object) {
  const text = run(
    "helm",
    "template",
    "osm",
    CHART,
    "-n",
    "mesh",
    "--kube-version=1.34.0",
    `--set-json=${JSON.stringify({ osm })}`,
  );
  return parseAllDocuments(text).flatMap((document) => document.toJS() ?? []);
}

const objects = render({
  deployPrometheus: true,
  deployGrafana: true,
  podMonitor: { enabled: true, labels: { release: "stack" } },
  prometheusRule: { enabled: true },
});
const find = (kind: string, name: string) => objects.find((one) => one.kind === kind && one.metadata.name === name);
const files: Record<string, string> = find("ConfigMap", "osm-prometheus").data;
for (const [name, content] of Object.entries(files)) writeFileSync(join(folder, name), content);

test("none of it is installed by default", () => {
  expect(render({}).filter((one) => /prometheus|grafana|monitor/i.test(one.kind + one.metadata.name))).toEqual([]);
});

test("promtool accepts the configuration and the rules", () => {
  writeFileSync(join(folder, "debian.yml"), withHttpDiscovery(files["prometheus.yml"]!, "http://127.0.0.1:1"));
  expect(run("promtool", "check", "config", "debian.yml")).toContain("5 rules found");
  expect(parse(files["prometheus.yml"]!).scrape_configs[1].kubernetes_sd_configs[0].namespaces.names).toEqual(["mesh"]);
});

test("the operator gets the same rules and labels, and Grafana the five dashboards", () => {
  expect(find("PrometheusRule", "postern").spec).toEqual(parse(files["rules.yml"]!));
  const monitor = find("PodMonitor", "postern-sidecars");
  expect(monitor.metadata.labels.release).toBe("stack");
  expect(monitor.spec.podMetricsEndpoints[0].relabelings).toContainEqual({
    sourceLabels: ["__meta_kubernetes_pod_name"],
    targetLabel: "source_pod_name",
  });
  const dashboards: string[] = Object.values(find("ConfigMap", "osm-grafana-dashboards").data);
  expect(dashboards.map((json) => JSON.parse(json).title).sort()).toEqual([
    "Certificates",
    "Control plane",
    "Pod to service",
    "Service to service",
    "Workload to service",
  ]);
});

// Each series is given for an hour, a minute at a time, from time 0: first as it is when all is well, then when not.
test.each([
  ["PosternCertificateNearExpiry", "postern_certificate_expiry_timestamp_seconds", "5400x60", "4000x60"],
  ["PosternRootNearExpiry", "postern_root_expiry_timestamp_seconds", "9000000x60", "900000x60"],
  ["PosternRotationStuck", "postern_rotation_step_started_timestamp_seconds", "0x60", "60x60"],
  ["PosternProxyStale", "postern_config_staleness_seconds", "0x60", "0+60x60"],
  ["PosternAccessLogsDropped", "postern_access_log_dropped_total", "7x60", "0+1x60"],
])("%s fires when it should, and only then", (alert, series, healthy, faulty) => {
  const scenario = (values: string, firing: number) => ({
    interval: "1m",
    input_series: [
      { series, values },
      { series: "postern_certificate_start_timestamp_seconds", values: "0x60" },
    ],
    promql_expr_test: [
      {
        expr: `count(ALERTS{alertname="${alert}", alertstate="firing"}) or vector(0)`,
        eval_time: "1h",
        exp_samples: [{ labels: "{}", value: firing }],
      },
    ],
  });
  writeFileSync(
    join(folder, "test.yml"),
    JSON.stringify({ rule_files: ["rules.yml"], tests: [scenario(healthy, 0), scenario(faulty, 1)] }),
  );
  expect(run("promtool", "test", "rules", "test.yml")).toContain("SUCCESS");
});
