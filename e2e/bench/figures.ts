// A benchmark's results: each a median over rounds, with its spread and its target.

export interface Figure {
  name: string;
  unit: string;
  median: number;
  min: number;
  max: number;
  target?: { atMost: number } | { atLeast: number };
}

export function quantile(values: readonly number[], share: number): number {
  const sorted = values.toSorted((a, b) => a - b);
  return sorted[Math.min(sorted.length - 1, Math.floor(sorted.length * share))]!;
}

export function figure(name: string, unit: string, rounds: readonly number[], target?: Figure["target"]): Figure {
  return { name, unit, median: quantile(rounds, 0.5), min: Math.min(...rounds), max: Math.max(...rounds), target };
}

/** Round by round, so that the machine's drift between rounds cancels. */
export function ratios(ours: readonly number[], theirs: readonly number[]): number[] {
  return ours.map((value, round) => value / theirs[round]!);
}

export function isMet({ median, target }: Figure): boolean {
  return !target || ("atMost" in target ? median <= target.atMost : median >= target.atLeast);
}

export function formatNumber(value: number): string {
  return Math.abs(value) >= 100 ? value.toFixed(0) : value.toFixed(Math.abs(value) >= 10 ? 1 : 2);
}

export function describeTarget({ target }: Figure): string {
  if (!target) return "";
  return "atMost" in target ? `≤ ${target.atMost}` : `≥ ${target.atLeast}`;
}

export function describe(result: Figure): string {
  const { name, unit, median, min, max, target } = result;
  const spread = min === max ? "" : `(${formatNumber(min)} to ${formatNumber(max)})`;
  const verdict = target ? `${describeTarget(result)} ${isMet(result) ? "met" : "MISSED"}` : "";
  return `  ${name.padEnd(40)} ${formatNumber(median).padStart(7)} ${unit.padEnd(6)} ${spread.padEnd(20)} ${verdict}`;
}

export interface Benchmark {
  /** What `make bench ONLY=...` selects it by. */
  id: string;
  title: string;
  run(): Promise<Figure[]>;
}
