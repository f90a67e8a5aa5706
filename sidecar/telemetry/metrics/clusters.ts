// The series by cluster that OSM's users know from Envoy.
import { ClusterCounters } from "../../exchange/observer.ts";
import type { Family, Labels, Sample } from "./exposition.ts";
import { Histogram } from "./histogram.ts";
import { DEPARTED_MS, OTHER } from "./series.ts";

export const MAX_CLUSTERS = 1000;

const COUNTERS: [name: string, field: keyof ClusterCounters, help: string][] = [
  ["rq_total", "requests", "Requests sent, each attempt counted."],
  ["rq_timeout", "requestTimeouts", "Requests that timed out."],
  ["rq_pending_overflow", "pendingOverflows", "Requests refused by a connection or request limit."],
  ["rq_pending_failure_eject", "pendingFailures", "Requests that failed for want of a connection."],
  ["rq_rx_reset", "resetsReceived", "Requests reset by the server."],
  ["rq_tx_reset", "resetsSent", "Requests reset by this proxy."],
  ["rq_retry", "retries", "Retries."],
  ["rq_retry_backoff_exponential", "retries", "Retries made after an exponential back-off, as all are."],
  ["rq_retry_success", "retrySuccesses", "Retries that succeeded."],
  ["rq_retry_overflow", "retryOverflows", "Retries not made because the budget was spent."],
  ["rq_retry_limit_exceeded", "retryLimitExceeded", "Requests that used up their retries."],
  ["cx_total", "connectionsOpened", "Connections dialled."],
  ["cx_active", "connectionsActive", "Connections open now."],
  ["cx_connect_fail", "connectFailures", "Connections that could not be made."],
  ["cx_connect_timeout", "connectTimeouts", "Connections that timed out while being made."],
  ["cx_rx_bytes_total", "bytesReceived", "Bytes received, TLS included."],
  ["cx_tx_bytes_total", "bytesSent", "Bytes sent, TLS included."],
  ["cx_destroy_local_with_active_rq", "closedLocallyWithRequest", "Connections that we closed in mid-request."],
  [
    "cx_destroy_remote_with_active_rq",
    "closedRemotelyWithRequest",
    "Connections that the server closed in mid-request.",
  ],
];

export class ClusterSeries extends ClusterCounters {
  readonly labels: Labels;
  holders = 0;
  releasedAt = 0;
  /** By the status's first digit. */
  readonly classes = [0, 0, 0, 0, 0, 0];
  durations: Histogram | undefined = undefined;

  constructor(name: string) {
    super();
    this.labels = { envoy_cluster_name: name };
  }

  answered(status: number, durationMs: number): void {
    this.classes[Math.min(5, (status / 100) | 0)]!++;
    this.durations ??= new Histogram();
    this.durations.observe(durationMs);
  }
}

export class ClusterMetrics {
  readonly #clusters = new Map<string, ClusterSeries>();

  hold(name: string): ClusterSeries {
    const admitted = this.#clusters.has(name) || this.#clusters.size < MAX_CLUSTERS ? name : OTHER;
    const series = this.#clusters.get(admitted) ?? new ClusterSeries(admitted);
    this.#clusters.set(admitted, series);
    series.holders++;
    return series;
  }

  release(name: string, now: number): void {
    const series = this.#clusters.get(name) ?? this.#clusters.get(OTHER);
    if (!series) return;
    series.holders--;
    series.releasedAt = now;
  }

  expire(now: number): void {
    for (const [name, { holders, connectionsActive, releasedAt }] of this.#clusters) {
      if (holders <= 0 && connectionsActive === 0 && now - releasedAt >= DEPARTED_MS) this.#clusters.delete(name);
    }
  }

  families(): Family[] {
    // A Service that may be called, but never was, has nothing to say.
    const used = [...this.#clusters.values()].filter((one) => one.connectionsOpened > 0 || one.durations);
    const family = (
      name: string,
      type: Family["type"],
      help: string,
      read: (one: ClusterSeries) => Sample[],
    ): Family => ({
      name: `envoy_cluster_${name}`,
      type,
      help,
      samples: used.values().flatMap(read),
    });
    const field =
      (name: keyof ClusterCounters) =>
      (one: ClusterSeries): Sample[] => [{ value: one[name], sharedLabels: one.labels }];
    return [
      ...COUNTERS.map(([name, key, help]) =>
        family(`upstream_${name}`, name === "cx_active" ? "gauge" : "counter", help, field(key)),
      ),
      family(
        "outlier_detection_ejections_enforced_total",
        "counter",
        "Endpoints ejected for failing.",
        field("ejections"),
      ),
      family("upstream_rq_xx", "counter", "Answers, by the first digit of their status.", ({ classes, labels }) =>
        classes.flatMap((value, digit) =>
          value > 0 ? [{ value, labels: { envoy_response_code_class: digit }, sharedLabels: labels }] : [],
        ),
      ),
      family(
        "upstream_rq_time",
        "histogram",
        "Milliseconds from a request's start to its answer's end.",
        (one) => one.durations?.samples("envoy_cluster_upstream_rq_time", one.labels) ?? [],
      ),
    ];
  }
}
