// strftime in UTC and the C locale, with Envoy's additions: %s, %f and %1f to %9f.

const DAYS = ["Sunday", "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday"];
const MONTHS = "January February March April May June July August September October November December".split(" ");
const DAY_MS = 86_400_000;

const pad = (value: number, width = 2, fill = "0"): string => String(value).padStart(width, fill);
const hour12 = (date: Date): number => date.getUTCHours() % 12 || 12;
const daysSinceMonday = (date: Date): number => (date.getUTCDay() + 6) % 7;
const dayOfYear = (date: Date): number => Math.floor((date.getTime() - Date.UTC(date.getUTCFullYear())) / DAY_MS);
// An ISO 8601 week belongs to the year of its Thursday.
const thursday = (date: Date): Date => new Date(date.getTime() + (3 - daysSinceMonday(date)) * DAY_MS);

/** A string stands for another pattern. */
const SPECIFIERS: Record<string, string | ((date: Date) => string)> = {
  a: (date) => DAYS[date.getUTCDay()]!.slice(0, 3),
  A: (date) => DAYS[date.getUTCDay()]!,
  b: (date) => MONTHS[date.getUTCMonth()]!.slice(0, 3),
  B: (date) => MONTHS[date.getUTCMonth()]!,
  c: "%a %b %e %T %Y",
  C: (date) => pad(Math.floor(date.getUTCFullYear() / 100)),
  d: (date) => pad(date.getUTCDate()),
  D: "%m/%d/%y",
  e: (date) => pad(date.getUTCDate(), 2, " "),
  F: "%Y-%m-%d",
  g: (date) => pad(thursday(date).getUTCFullYear() % 100),
  G: (date) => String(thursday(date).getUTCFullYear()),
  h: "%b",
  H: (date) => pad(date.getUTCHours()),
  I: (date) => pad(hour12(date)),
  j: (date) => pad(dayOfYear(date) + 1, 3),
  k: (date) => pad(date.getUTCHours(), 2, " "),
  l: (date) => pad(hour12(date), 2, " "),
  m: (date) => pad(date.getUTCMonth() + 1),
  M: (date) => pad(date.getUTCMinutes()),
  p: (date) => (date.getUTCHours() < 12 ? "AM" : "PM"),
  P: (date) => (date.getUTCHours() < 12 ? "am" : "pm"),
  r: "%I:%M:%S %p",
  R: "%H:%M",
  s: (date) => String(Math.floor(date.getTime() / 1000)),
  S: (date) => pad(date.getUTCSeconds()),
  t: "\t",
  T: "%H:%M:%S",
  u: (date) => String(daysSinceMonday(date) + 1),
  U: (date) => pad(Math.floor((dayOfYear(date) + 7 - date.getUTCDay()) / 7)),
  V: (date) => pad(Math.floor(dayOfYear(thursday(date)) / 7) + 1),
  w: (date) => String(date.getUTCDay()),
  W: (date) => pad(Math.floor((dayOfYear(date) + 7 - daysSinceMonday(date)) / 7)),
  x: "%D",
  X: "%T",
  y: (date) => pad(date.getUTCFullYear() % 100),
  Y: (date) => String(date.getUTCFullYear()),
  z: "+0000",
  Ez: "+00:00",
  Z: "UTC",
  "%": () => "%",
};

const SPECIFIER = /%(E?[1-9]?f|E[1-9]S|Ez|.?)/gs;
const FRACTION = /%E?([1-9]?)f|%E([1-9])S|%%/g;

/** The first specifier in `pattern` that has no meaning, if there is one. */
export function unknownSpecifier(pattern: string): string | undefined {
  for (const [whole, name] of pattern.matchAll(SPECIFIER)) {
    if (!Object.hasOwn(SPECIFIERS, name!) && !/^(E?\d?f|E\dS)$/.test(name!)) return whole;
  }
  return undefined;
}

function strftime(pattern: string, date: Date): string {
  return pattern.replace(SPECIFIER, (_, name: string) => {
    const specifier = SPECIFIERS[name]!;
    return typeof specifier === "string" ? strftime(specifier, date) : specifier(date);
  });
}

/** Formats epoch milliseconds. All but the fractions is worked out once a second. */
export function timeFormatter(pattern = "%FT%T.%3fZ"): (epochMs: number) => string {
  const pieces: string[] = [];
  const digits: number[] = [];
  let from = 0;
  for (const match of pattern.matchAll(FRACTION)) {
    if (match[0] === "%%") continue;
    pieces.push(pattern.slice(from, match.index) + (match[2] ? "%S." : ""));
    digits.push(Number(match[1] || match[2] || 9));
    from = match.index + match[0].length;
  }
  pieces.push(pattern.slice(from));

  // A double holds an epoch time to the microsecond, and no closer.
  const ticksPerSecond = digits.some((count) => count > 3) ? 1_000_000 : 1000;
  let second = Number.NaN;
  let rendered: string[] = [];
  let lastTick = Number.NaN;
  let last = "";
  return (epochMs) => {
    const tick = ticksPerSecond === 1000 ? Math.floor(epochMs) : Math.round(epochMs * 1000);
    if (tick === lastTick) return last;
    const thisSecond = Math.floor(tick / ticksPerSecond);
    if (thisSecond !== second) {
      second = thisSecond;
      const date = new Date(second * 1000);
      rendered = pieces.map((piece) => strftime(piece, date));
    }
    const fraction = `${String(ticksPerSecond + (tick % ticksPerSecond)).slice(1)}000000`;
    last = rendered[0]!;
    for (let i = 0; i < digits.length; i++) last += fraction.slice(0, digits[i]) + rendered[i + 1];
    lastTick = tick;
    return last;
  };
}
