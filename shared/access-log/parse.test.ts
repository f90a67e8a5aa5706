import fc from "fast-check";
import { expect, test } from "vitest";
import { FormatError, parseFormat, parseTemplate } from "./parse.ts";
import { timeFormatter } from "./time.ts";

test("splits text from operators, with arguments and lengths", () => {
  expect(parseTemplate("100%% %REQ(A?:PATH):7%|%START_TIME(%s.%3f)%%DURATION%")).toEqual([
    "100% ",
    { name: "REQ", argument: "A?:PATH", maxLength: 7 },
    "|",
    { name: "START_TIME", argument: "%s.%3f" },
    { name: "DURATION" },
  ]);
});

test.each([
  ["code=%RESPONSE_COD%", "unknown operator %RESPONSE_COD% at position 6"],
  ["%duration%", "written in capitals"],
  ["%DURATION% 50% done", "the % at position 14 starts no operator"],
  ["%REQ(A", "the % at position 1 starts no operator"],
  ["%REQ%", "needs a header name"],
  ["%REQ(A?B?C)%", "more than one fallback"],
  ["%DURATION(ms)%", "takes no argument"],
  ["%GRPC_STATUS(WORDS)%", "takes CAMEL_STRING"],
  ["%START_TIME(%Q)%", "unknown time specifier %Q"],
  ["%ENVIRONMENT%", "needs a name"],
  ['{"a":{"b":["x %NOPE%"]}}', 'in the value of "a.b.0": unknown operator %NOPE% at position 3'],
  ['["%DURATION%"]', "must be an object"],
  [`${'{"a":'.repeat(20)}1${"}".repeat(20)}`, "may nest 16 deep"],
  ["x".repeat(20_000), "may have 16384 characters"],
])("refuses a faulty format and says where (%#)", (format, message) => {
  expect(() => parseFormat(format)).toThrow(message);
});

test("a format is JSON only if it parses as JSON", () => {
  expect(parseFormat('{"a":"%DURATION%"}')).toEqual({ json: { a: "%DURATION%" }, typed: true });
  expect(parseFormat('{"a":%DURATION%}')).toEqual({ text: '{"a":%DURATION%}' });
});

test("any text is either a format or a FormatError", () => {
  const unit = fc.constantFrom("%", "(", ")", ":", "?", "REQ", "START_TIME", "9", "f", "E", '"', "{", "}", "\n");
  fc.assert(
    fc.property(fc.string({ unit, maxLength: 16 }), (source) => {
      try {
        parseFormat(source);
      } catch (error) {
        expect(error).toBeInstanceOf(FormatError);
      }
    }),
    { seed: 1, numRuns: 2000 },
  );
});

// The expected values are GNU date's, in UTC and the C locale.
test.each([
  [undefined, "2021-01-03T04:05:06.078Z"],
  ["%s.%3f|%1f|%6f|%f", "1609646706.078|0|078000|078000000"],
  ["%Y/%m/%dT%H:%M:%S%z %Z", "2021/01/03T04:05:06+0000 UTC"],
  ["%a %A %b %B %e %j %y %C", "Sun Sunday Jan January  3 003 21 20"],
  ["%G %g %V %U %W %u %w", "2020 20 53 01 00 7 0"],
  ["%c|%D|%r|%R|%k|%l|%P", "Sun Jan  3 04:05:06 2021|01/03/21|04:05:06 AM|04:05| 4| 4|am"],
  ["%%f %E3S%Ez", "%f 06.078+00:00"],
])("formats the time as %s", (pattern, expected) => {
  expect(timeFormatter(pattern)(Date.UTC(2021, 0, 3, 4, 5, 6, 78))).toBe(expected);
});

test("the time is right whichever way it moves between calls", () => {
  const format = timeFormatter();
  for (const ms of [1_700_000_000_999, 1_700_000_001_000, 1_700_000_000_001, 1_700_000_000_001, 1_600_000_000_001]) {
    expect(format(ms)).toBe(new Date(ms).toISOString());
  }
});
