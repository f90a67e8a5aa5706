// Series by label set, with a cap on their number.
import type { Family, Labels, Sample } from "./exposition.ts";
import { Histogram } from "./histogram.ts";

/** The label value that stands for all those past a cap. */
export const OTHER = "other";
/** A server can answer with hundreds of statuses, and each would be a series. */
const MAX_STATUSES = 16;

export class Series {
  readonly labels: Labels;
  /** From `performance.now()`. */
  usedAt = 0;
  count = 0;
  bytesReceived = 0;
  bytesSent = 0;
  readonly statuses = new Map<number | typeof OTHER, number>();
  readonly durations = new Histogram();

  constructor(labels: Labels) {
    this.labels = labels;
  }

  answered(status: number, durationMs: number): void {
    const { statuses } = this;
    const count = statuses.get(status);
    if (count !== undefined) statuses.set(status, count + 1);
    else if (statuses.size < MAX_STATUSES) statuses.set(status, 1);
    else statuses.set(OTHER, (statuses.get(OTHER) ?? 0) + 1);
    this.durations.observe(durationMs);
  }
}

export class SeriesTable {
  /** Records that were counted under `other` for want of room. */
  overflows = 0;
  readonly #series = new Map<string, Series>();
  readonly #cap: number;
  readonly #detail: readonly string[];

  /** Past `cap`, the `detail` label becomes `other`. Past a fifth more, all labels do. Nothing goes uncounted. */
  constructor(cap: number, ...detail: string[]) {
    this.#cap = cap;
    this.#detail = detail;
  }

  get size(): number {
    return this.#series.size;
  }

  /** The hot path calls this first, so that it builds labels only for a new series. */
  find(key: string, now: number): Series | undefined {
    const series = this.#series.get(key);
    if (series) series.usedAt = now;
    return series;
  }

  add(key: string, labels: Labels, now: number): Series {
    if (this.size < this.#cap) return this.#insert(key, labels, now);
    this.overflows++;
    const coarse = blur(labels, this.#detail);
    const coarseKey = JSON.stringify(coarse);
    const series = this.find(coarseKey, now);
    if (series || this.size < this.#cap * 1.2) return series ?? this.#insert(coarseKey, coarse, now);
    const rest = blur(labels, Object.keys(labels));
    const restKey = JSON.stringify(rest);
    return this.find(restKey, now) ?? this.#insert(restKey, rest, now);
  }

  expire(isOver: (series: Series) => boolean): void {
    for (const [key, series] of this.#series) if (isOver(series)) this.#series.delete(key);
  }

  /** The samples are worked out as they are read, one series at a time. */
  family(header: Omit<Family, "samples">, samplesOf: (series: Series) => Sample[]): Family {
    return { ...header, samples: [...this.#series.values()].values().flatMap(samplesOf) };
  }

  #insert(key: string, labels: Labels, now: number): Series {
    const series = new Series(labels);
    series.usedAt = now;
    this.#series.set(key, series);
    return series;
  }
}

function blur(labels: Labels, names: readonly string[]): Labels {
  return { ...labels, ...Object.fromEntries(names.map((name) => [name, OTHER])) };
}

export function statusSamples({ statuses }: Series, sharedLabels: Labels): Sample[] {
  return Array.from(statuses, ([status, value]) => ({ value, labels: { response_code: status }, sharedLabels }));
}

/** How long a series outlasts its peer: a few scrapes, so that its last counts are not lost. */
export const DEPARTED_MS = 2 * 60_000;
/** For series whose peer cannot be seen to depart. */
export const IDLE_MS = 60 * 60_000;
