// Checks a resource's RE2 patterns. One controller compiles every namespace's, so their size is judged first.
import { z } from "zod";
import { messageOf } from "../log.ts";
import { compilePattern } from "../policy/pattern.ts";
import type { FieldPath, Report } from "./kind.ts";

const MAX_PATTERN_LENGTH = 4096;
/** For all the patterns of one resource, in RE2 instructions, more or less. */
const MAX_SIZE = 100_000;
const SIZE_OF_A_PATTERN = 10;
/** Under `(?i)`, RE2 visits each character of a range. */
const SIZE_OF_A_FOLDED_RANGE = 5000;

/** Quoted text, an escape, a class, flags, a counted repeat, or one character. */
const TOKEN =
  /\\Q.*?(?:\\E|$)|\\[xpP]\{[^}]*\}|\\.|\[\^?\]?(?:\[:\^?\w+:\]|\\.|[^\]\\])*\]|\(\?[a-zA-Z-]*\)|\{(\d+)(?:,(\d*))?\}|./gs;
/** A repeat that follows one of these applies to what came before it. */
const NO_OPERAND = /^(?:[*+?]|\(\?.*|\\Q\\E)$/;
const FOLDS_CASE = /\(\?[a-zA-Z]*i/;
const WIDE_RANGE = /-(?:\\x\{|[^ -~])/g;

/** The kind's `check` must hand each such field to `checkPatterns`. */
export const pattern = z.string().max(MAX_PATTERN_LENGTH, `must be at most ${MAX_PATTERN_LENGTH} characters`);

export interface PatternField {
  path: FieldPath;
  value: string;
}

/** Returns false when there are too many to look at. */
export function checkPatterns(fields: PatternField[], report: Report): boolean {
  let total = 0;
  for (const { path, value } of fields) {
    total += sizeOf(value);
    if (total <= MAX_SIZE) continue;
    report.error(path, "makes this resource's patterns too large to compile; write + for {n,m}, or split the resource");
    return false;
  }
  for (const { path, value } of fields) {
    try {
      compilePattern(value);
    } catch (error) {
      report.error(path, `is not an RE2 pattern: ${messageOf(error)}`);
    }
  }
  return true;
}

/** Its length, with each counted repeat written out. */
function sizeOf(text: string): number {
  const groupStarts: number[] = [];
  let size = SIZE_OF_A_PATTERN;
  let operand = 0;
  for (const [token, least, most] of text.matchAll(TOKEN)) {
    if (least !== undefined) {
      const times = Math.max(1, Number(most || least));
      size += operand * (times - 1);
      operand *= times;
      continue;
    }
    if (token === "(") groupStarts.push(size);
    const own = token.startsWith("\\Q") ? token.length : 1;
    size += own;
    if (token === ")") operand = size - (groupStarts.pop() ?? 0);
    else if (!NO_OPERAND.test(token)) operand = own;
  }
  const folded = FOLDS_CASE.test(text) ? (text.match(WIDE_RANGE)?.length ?? 0) : 0;
  return size + folded * SIZE_OF_A_FOLDED_RANGE;
}
