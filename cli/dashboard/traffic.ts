// From a proxy's counters to rates and latencies.
import type { Sample } from "./samples.ts";

/** Running totals towards one destination, or the difference between two such. */
export interface Totals {
  requests: number;
  errors: number;
  bytes: number;
  /** Cumulative counts, by upper bound in milliseconds. */
  buckets: Map<number, number>;
}

export interface Traffic {
  requestsPerSecond: number;
  /** The share of answers that were 5xx. */
  errorRatio: number;
  bytesPerSecond: number;
  p50Ms: number | undefined;
  p99Ms: number | undefined;
}

export function noTotals(): Totals {
  return { requests: 0, errors: 0, bytes: 0, buckets: new Map() };
}

/** By destination: `<namespace>/<service>`, or the cluster's own name for what is outside the mesh. */
export function outboundTotals(samples: Sample[]): Map<string, Totals> {
  const all = new Map<string, Totals>();
  for (const { name, labels, value } of samples) {
    const cluster = labels.envoy_cluster_name;
    if (cluster === undefined || cluster.endsWith("|local")) continue;
    const destination = cluster.split("|", 1)[0]!;
    const totals = all.get(destination) ?? noTotals();
    all.set(destination, totals);
    if (name === "envoy_cluster_upstream_rq_xx") {
      totals.requests += value;
      if (labels.envoy_response_code_class === "5") totals.errors += value;
    } else if (name === "envoy_cluster_upstream_rq_time_bucket") {
      const bound = labels.le === "+Inf" ? Number.POSITIVE_INFINITY : Number(labels.le);
      totals.buckets.set(bound, (totals.buckets.get(bound) ?? 0) + value);
    } else if (name.endsWith("x_bytes_total")) totals.bytes += value;
  }
  return all;
}

/** Adds the change from `before` to `after`, per second. Counters that went down were reset, and count from zero. */
export function addRate(sum: Totals, before: Totals | undefined, after: Totals, seconds: number): void {
  const base = before && before.requests <= after.requests && before.bytes <= after.bytes ? before : noTotals();
  for (const field of ["requests", "errors", "bytes"] as const) sum[field] += (after[field] - base[field]) / seconds;
  for (const [bound, count] of after.buckets) {
    sum.buckets.set(bound, (sum.buckets.get(bound) ?? 0) + (count - (base.buckets.get(bound) ?? 0)) / seconds);
  }
}

export function trafficOf({ requests, errors, bytes, buckets }: Totals): Traffic {
  return {
    requestsPerSecond: requests,
    errorRatio: requests > 0 ? errors / requests : 0,
    bytesPerSecond: bytes,
    p50Ms: quantile(0.5, buckets),
    p99Ms: quantile(0.99, buckets),
  };
}

/** As Prometheus estimates it: linear within the bucket. */
function quantile(share: number, buckets: Map<number, number>): number | undefined {
  const rank = share * (buckets.get(Number.POSITIVE_INFINITY) ?? 0);
  if (rank <= 0) return undefined;
  let [lower, below] = [0, 0];
  for (const [bound, count] of [...buckets].sort(([a], [b]) => a - b)) {
    if (count >= rank)
      return Number.isFinite(bound) ? lower + ((bound - lower) * (rank - below)) / (count - below) : lower;
    [lower, below] = [bound, count];
  }
  return undefined;
}
