const UNIT_MS: Record<string, number> = { ns: 1e-6, us: 1e-3, µs: 1e-3, ms: 1, s: 1000, m: 60_000, h: 3_600_000 };
const TERM = /(\d+(?:\.\d*)?|\.\d+)(ns|us|µs|ms|s|m|h)/gy;

/** Milliseconds in a Go duration such as `1h30m` or `1.5s`; undefined when the text is not one. */
export function parseDuration(text: string): number | undefined {
  if (text === "0") return 0;
  let total = 0;
  let read = 0;
  for (const [term, amount, unit] of text.matchAll(TERM)) {
    total += Number(amount) * UNIT_MS[unit!]!;
    read += term.length;
  }
  return read > 0 && read === text.length && Number.isFinite(total) ? total : undefined;
}

/** For text that a schema has already accepted. */
export function durationMs(text: string): number {
  const ms = parseDuration(text);
  if (ms === undefined) throw new RangeError(`${JSON.stringify(text)} is not a duration such as 30s or 1h30m`);
  return ms;
}
