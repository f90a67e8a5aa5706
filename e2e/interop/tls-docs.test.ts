// Runs the examples of docs/tls.md against the built package. Each `// → text` is a line that its example must print.
import { execFile } from "node:child_process";
import { mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { afterAll, beforeAll, expect, test } from "vitest";

const run = promisify(execFile);
const root = join(import.meta.dirname, "../..");
const page = readFileSync(join(root, "docs/tls.md"), "utf8");
const blocksOf = (language: string) =>
  [...page.matchAll(/^## (.*)\n(?:(?!^##|```)[\s\S])*```(\w+)\n([\s\S]*?)```/gm)]
    .filter((match) => match[2] === language)
    .map((match) => ({ title: match[1]!, code: match[3]! }));
const cwd = mkdtempSync(join(tmpdir(), "postern-tls-docs-"));

beforeAll(async () => {
  mkdirSync(join(cwd, "node_modules"));
  symlinkSync(root, join(cwd, "node_modules/postern-mesh"));
  await run("sh", ["-ec", blocksOf("sh")[0]!.code], { cwd });
  expect(blocksOf("js")).toHaveLength(page.match(/```js/g)!.length);
});
afterAll(() => rmSync(cwd, { recursive: true }));

test.each(blocksOf("js"))("$title", async ({ code }) => {
  writeFileSync(join(cwd, "example.mjs"), code);
  const stdout = [...code.matchAll(/\/\/ → (.*\n)/g)].map((match) => match[1]).join("");
  expect(await run(process.execPath, ["example.mjs"], { cwd, timeout: 60_000 })).toEqual({ stdout, stderr: "" });
});
