import { afterEach, expect, test, vi } from "vitest";
import { createTelemetry } from "../index.ts";
import { clusterOf, configWith, endpointOf, exchange, pod, request, sinkOptions } from "../testing/exchanges.ts";
import { expose, SAMPLES_PER_TURN } from "./exposition.ts";
import { MAX_DESTINATIONS } from "./requests.ts";

afterEach(() => vi.useRealTimers());

function start(status = { connected: true } as object) {
  const telemetry = createTelemetry({
    log: sinkOptions().log,
    ownPaths: [],
    openRoute: vi.fn(),
    status: () => status as never,
  });
  telemetry.configure(configWith({}));
  const counters = telemetry.holdCounters("shop/api|8080");
  const call = (spec = pod("api-1"), changes = {}) => {
    const now = performance.now() + 1;
    const times = { startedAt: now, endedAt: now + 12.5 };
    telemetry.finished(exchange({ cluster: clusterOf(counters), endpoint: endpointOf(spec), ...times, ...changes }));
  };
  const lines = async (name: string) =>
    String(await telemetry.scrape())
      .split("\n")
      .filter((line) => line.startsWith(name));
  return { telemetry, call, lines };
}

const sum = (lines: string[]) => lines.reduce((total, line) => total + Number(line.split(" ").at(-1)), 0);

test("both request metrics have all of OSM's labels", async () => {
  const { call, lines } = start();
  call();
  call();
  const labels =
    'source_namespace="shop",source_kind="Deployment",source_name="web",source_pod="web-1",' +
    'destination_namespace="shop",destination_kind="Deployment",destination_name="api",destination_pod="api-1"';
  expect(await lines("osm_request_total")).toEqual([`osm_request_total{response_code="200",${labels}} 2`]);
  const histogram = await lines("osm_request_duration_ms");
  expect(histogram).toContain(`osm_request_duration_ms_bucket{le="10",${labels}} 0`);
  expect(histogram).toContain(`osm_request_duration_ms_bucket{le="25",${labels}} 2`);
  expect(histogram.at(-1)).toBe(`osm_request_duration_ms_count{${labels}} 2`);
});

test("an answer of the proxy's own keeps the destination", async () => {
  const { call, lines } = start();
  call(undefined, { endpoint: undefined, status: 503 });
  expect((await lines("osm_request_total"))[0]).toMatch(
    /"503".*namespace="shop",destination_kind="Service",destination_name="api"/,
  );
});

test("enableWASMStats false removes the request metrics and leaves the rest", async () => {
  const { telemetry, call, lines } = start();
  telemetry.configure(configWith({ requestMetrics: false }));
  call();
  expect(await lines("osm_request")).toEqual([]);
  expect(sum(await lines("envoy_cluster_upstream_rq_xx"))).toBe(1);
});

test("thousands of Host values, pods and statuses make a bounded number of series, and none goes uncounted", async () => {
  const { call, lines } = start();
  for (let i = 0; i < 3000; i++) call(pod("api-1"), { request: { ...request(), authority: `host-${i}` } });
  expect(await lines("osm_request_total")).toHaveLength(1);
  for (let status = 200; status < 600; status++) call(pod("api-1"), { status });
  expect(await lines("osm_request_total")).toHaveLength(17);
  for (let i = 0; i < 3000; i++) call(pod(`api-${i}`, i < 2000 ? "api" : `job-${i}`));

  const counts = await lines("osm_request_duration_ms_count");
  expect(counts).toHaveLength(MAX_DESTINATIONS * 1.2 + 1);
  expect(sum(counts)).toBe(6400);
  expect(counts.filter((line) => line.includes('destination_name="api",destination_pod="other"} 1500'))).toHaveLength(
    1,
  );
  expect(sum(await lines("postern_series_overflow_total"))).toBe(2500);
});

test("the series of departed pods and Services expire, and those of idle ones stay", async () => {
  vi.useFakeTimers({ toFake: ["setInterval", "performance"] });
  const { telemetry, call, lines } = start();
  call(pod("api-1"));
  call(pod("api-2"));
  telemetry.configure(configWith({}, [pod("api-2")]));
  vi.advanceTimersByTime(60_000);
  expect(await lines("osm_request_total")).toHaveLength(2);
  vi.advanceTimersByTime(90_000);
  expect(await lines("osm_request_total")).toEqual([expect.stringContaining("api-2")]);

  expect(await lines("envoy_cluster_upstream_rq_xx")).toHaveLength(1);
  telemetry.releaseCounters("shop/api|8080");
  vi.advanceTimersByTime(150_000);
  expect(await lines("envoy_cluster")).toEqual([]);
});

test("a scrape at the series cap lets traffic in after every small slice", async () => {
  let sinceTurn = 0;
  let longest = 0;
  function* samples() {
    for (let value = 0; value < MAX_DESTINATIONS * 23; value++) {
      if (sinceTurn === 0) {
        setImmediate(() => {
          sinceTurn = 0;
        });
      }
      longest = Math.max(longest, ++sinceTurn);
      yield { value, labels: { value } };
    }
  }
  const text = String(await expose([{ name: "many", type: "gauge", help: "Many.", samples: samples() }]));
  expect(longest).toBe(SAMPLES_PER_TURN);
  expect(text.match(/^# /gm)).toHaveLength(2);
  expect(text.match(/^many\{/gm)).toHaveLength(MAX_DESTINATIONS * 23);
});

test("staleness counts from when the controller was lost", async () => {
  expect(sum(await start().lines("postern_config_staleness_seconds"))).toBe(0);
  const { lines } = start({ connected: false, disconnectedSince: Date.now() - 90_000 });
  expect(sum(await lines("postern_config_staleness_seconds"))).toBeGreaterThanOrEqual(90);
});
