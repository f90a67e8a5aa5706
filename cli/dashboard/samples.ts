// Reads Prometheus's text format, as far as our own proxies use it.

export interface Sample {
  name: string;
  labels: Record<string, string>;
  value: number;
}

const LINE = /^([a-zA-Z_:][\w:]*)(?:\{(.*)\})? (\S+)$/gm;
const LABEL = /(\w+)="((?:[^"\\]|\\.)*)"/g;

export function parseSamples(text: string): Sample[] {
  return Array.from(text.matchAll(LINE), ([, name, labels = "", value]) => ({
    name: name!,
    labels: Object.fromEntries(
      Array.from(labels.matchAll(LABEL), ([, key, raw]) => [
        key,
        raw!.replace(/\\(.)/g, (_, char: string) => (char === "n" ? "\n" : char)),
      ]),
    ),
    value: Number(value),
  }));
}
