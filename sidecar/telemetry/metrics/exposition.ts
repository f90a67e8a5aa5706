// Hands plain counts to prom-client for formatting, a slice at a time, so that a scrape never holds up traffic for long.
import { createRequire } from "node:module";
import { setImmediate as nextTurn } from "node:timers/promises";
import type { Metric, Registry } from "prom-client";

/** Under a millisecond of formatting. */
export const SAMPLES_PER_TURN = 256;

export type Labels = Record<string, string | number>;

/** prom-client escapes `sharedLabels` once for each object, and `labels` every time. */
export interface Sample {
  value: number;
  labels?: Labels;
  sharedLabels?: Labels;
  metricName?: string;
}

export interface Family {
  name: string;
  type: "counter" | "gauge" | "histogram";
  help: string;
  samples: Iterable<Sample>;
}

export async function expose(families: Iterable<Family>): Promise<Buffer> {
  // The package's index loads the cluster module and every default collector, at a cost of 19 MB.
  const registry = new (createRequire(import.meta.url)("prom-client/lib/registry.js") as typeof Registry)();
  // Encoding megabytes of text at the end would stop traffic for tens of milliseconds.
  const slices: Buffer[] = [];
  let sinceLastTurn = 0;
  for (const { samples, ...header } of families) {
    let values: Sample[] = [];
    let headed = false;
    registry.registerMetric({ name: header.name, get: () => ({ ...header, values }) } as unknown as Metric);
    const format = async (): Promise<void> => {
      const lines = await registry.getSingleMetricAsString(header.name);
      // Every slice comes with the HELP and TYPE lines, which may appear only once.
      const start = headed ? lines.indexOf("\n", lines.indexOf("\n") + 1) + 1 : 0;
      slices.push(Buffer.from(`${lines.slice(start)}\n`));
      headed = true;
      values = [];
    };
    for (const sample of samples) {
      values.push(sample);
      if (++sinceLastTurn < SAMPLES_PER_TURN) continue;
      await format();
      await nextTurn();
      sinceLastTurn = 0;
    }
    if (values.length > 0) await format();
  }
  return Buffer.concat(slices);
}

export function gauge(name: string, help: string, value: number, labels?: Labels): Family {
  return { name, type: "gauge", help, samples: [{ value, labels }] };
}
