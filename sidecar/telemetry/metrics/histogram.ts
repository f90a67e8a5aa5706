import type { Labels, Sample } from "./exposition.ts";

/** Envoy's buckets, in milliseconds. */
const BOUNDS_MS = [
  0.5, 1, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 30_000, 60_000, 300_000, 600_000, 1_800_000,
  3_600_000,
];

export class Histogram {
  readonly #counts = new Float64Array(BOUNDS_MS.length + 1);
  #sumMs = 0;

  observe(ms: number): void {
    let bucket = 0;
    while (bucket < BOUNDS_MS.length && ms > BOUNDS_MS[bucket]!) bucket++;
    this.#counts[bucket]!++;
    this.#sumMs += ms;
  }

  /** All from one moment, so that they agree although traffic goes on during a scrape. None while it is empty. */
  samples(name: string, sharedLabels: Labels, unitMs = 1): Sample[] {
    let count = 0;
    const buckets = Array.from(this.#counts, (inBucket, index): Sample => {
      count += inBucket;
      const le = index < BOUNDS_MS.length ? BOUNDS_MS[index]! / unitMs : "+Inf";
      return { metricName: `${name}_bucket`, value: count, labels: { le }, sharedLabels };
    });
    if (count === 0) return [];
    return [
      ...buckets,
      { metricName: `${name}_sum`, value: this.#sumMs / unitMs, sharedLabels },
      { metricName: `${name}_count`, value: count, sharedLabels },
    ];
  }
}
