export interface Sample {
  name: string;
  labels: Record<string, string>;
  value: number;
}

/** A scrape, in Prometheus's text format. */
export class Metrics {
  readonly text: string;
  readonly samples: Sample[];

  constructor(text: string) {
    this.text = text;
    this.samples = [...text.matchAll(/^(\w+)(?:\{(.*)\})? (\S+)$/gm)].map(([, name, labels = "", value]) => ({
      name: name!,
      labels: Object.fromEntries(
        [...labels.matchAll(/(\w+)=("(?:[^"\\]|\\.)*")/g)].map(([, key, quoted]) => [key, JSON.parse(quoted!)]),
      ),
      value: Number(value),
    }));
  }

  /** The series of this name that have at least these labels. */
  find(name: string, labels: Record<string, string> = {}): Sample[] {
    return this.samples.filter(
      (sample) => sample.name === name && Object.entries(labels).every(([key, value]) => sample.labels[key] === value),
    );
  }

  sum(name: string, labels?: Record<string, string>): number {
    return this.find(name, labels).reduce((total, { value }) => total + value, 0);
  }
}
