// RE2 patterns, anchored at both ends, that run in linear time.
import { createRequire } from "node:module";
import type * as Re2 from "re2js";

export type Matcher = (text: string) => boolean;

export const MATCH_ALL: Matcher = () => true;

const LITERAL = String.raw`(?:[^\\.+*?()|[\]{}^$]|\\[-\\.+*?()|[\]{}^$/])`;
/** A class that cannot match a slash, repeated up to a slash or the end: giving a character back never helps. */
const SEGMENT = String.raw`(?:\[\^/\]|\\[dw]|\[(?:a-[fz]|A-[FZ]|0-9|_)+-?\])[+*](?=/|$)`;

const PLAIN = new RegExp(`^(${LITERAL}*)(\\.\\*)?$`);
const SEGMENTED = new RegExp(`^(?:${LITERAL}|${SEGMENT})*(?:\\.\\*)?$`);

let re2: typeof Re2 | undefined;

/**
 * Throws when the pattern is not valid RE2. The text must hold no line feed, which no path or header can.
 * Most patterns are a literal, a prefix or a path with variable segments, and those never load the RE2 engine.
 */
export function compilePattern(pattern: string): Matcher {
  const bare = pattern.replace(/^\^/, "").replace(/(?<!\\)\$$/, "");
  if (bare === ".*") return MATCH_ALL;

  const [plain, escaped = "", anyTail] = PLAIN.exec(bare) ?? [];
  if (plain !== undefined) {
    const literal = escaped.replaceAll(/\\(.)/g, "$1");
    return anyTail ? (text) => text.startsWith(literal) : (text) => text === literal;
  }
  if (SEGMENTED.test(bare)) {
    const native = new RegExp(`^${bare}$`, "s");
    return (text) => native.test(text);
  }
  re2 ??= createRequire(import.meta.url)("re2js") as typeof Re2;
  const compiled = re2.RE2JS.compile(pattern);
  return (text) => compiled.testExact(text);
}

/** The pattern that matches this text and nothing else. */
export function escapePattern(text: string): string {
  return text.replaceAll(/[\\.+*?()|[\]{}^$]/g, "\\$&");
}
