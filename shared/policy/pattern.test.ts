import fc from "fast-check";
import { RE2JS } from "re2js";
import { expect, test } from "vitest";
import { compilePattern, escapePattern } from "./pattern.ts";

const from = (pieces: string[], maxLength: number) =>
  fc.array(fc.constantFrom(...pieces), { maxLength }).map((parts) => parts.join(""));

test("every short cut agrees with RE2, on what is valid and on what matches", () => {
  const patterns = from(
    [
      "/",
      "/",
      "a",
      "1",
      "-",
      "\\.",
      "\\$",
      "\\\\",
      "\\",
      ".*",
      ".",
      "[^/]+",
      "[^/]*",
      "\\d+",
      "\\w*",
      "[a-z0-9-]+",
      "^",
      "$",
      "|",
      "?",
      "(a|1)",
    ],
    5,
  );
  const texts = fc.array(from(["/", "/", "a", "1", "-", ".", "$", "\\", "é"], 4), { minLength: 40, maxLength: 40 });
  const attempt = <T>(make: () => T) => {
    try {
      return make();
    } catch {
      return undefined;
    }
  };
  fc.assert(
    fc.property(patterns, texts, (pattern, samples) => {
      const [ours, reference] = [attempt(() => compilePattern(pattern)), attempt(() => RE2JS.compile(pattern))];
      expect(ours && samples.filter((text) => ours(text))).toEqual(
        reference && samples.filter((text) => reference.matches(text)),
      );
    }),
    { seed: 7, numRuns: 1000 },
  );
});

test.each([
  ["/books", "/books", "/books/1"],
  ["/books/.*", "/books/", "/x/books/1"],
  ["/books/[^/]+/cover", "/books/17/cover", "/books/1/7/cover"],
  ["/a|/b", "/b", "/a/b"],
])("%s is anchored at both ends", (pattern, matching, other) => {
  expect([matching, other].map(compilePattern(pattern))).toEqual([true, false]);
});

test("a pattern that would backtrack for ever still answers", () => {
  expect(compilePattern("/(a+)+b")(`/${"a".repeat(5000)}`)).toBe(false);
});

test("an escaped text matches itself and nothing else", () => {
  const matches = compilePattern(escapePattern("/a.b/(c)*$"));
  expect(["/a.b/(c)*$", "/axb/(c)*$"].map(matches)).toEqual([true, false]);
});
