// The image's file system, as the Dockerfile gets it, with nothing of this machine around it.
import { execFileSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, beforeAll, expect, test } from "vitest";
import { VERSION } from "../../shared/version.ts";
import { peer } from "../peers/path.ts";

const project = join(import.meta.dirname, "../..");
const root = mkdtempSync(join(tmpdir(), "postern-image-"));

beforeAll(() => void execFileSync(process.execPath, [join(project, "scripts/image/main.ts"), root]));
afterAll(() => rmSync(root, { recursive: true }));

function node(...args: string[]) {
  const command = [`--root=${root}`, "--wd=/opt/postern", "/usr/bin/node", ...args];
  return execFileSync(peer("unshare"), ["--net", ...command], { encoding: "utf8", env: {} }).trim();
}

test("the CLI runs, and the addon loads", () => {
  expect(node("dist/cli/main.js", "--version")).toBe(VERSION);
  expect(node("-p", 'Object.keys(require("./build/postern.node"))')).toContain("originalDestination");
});

test("every dependency, and each issuer's SDK, still loads after the pruning", () => {
  const { dependencies, peerDependencies } = JSON.parse(readFileSync(join(project, "package.json"), "utf8"));
  // The @noble packages have no main entry point, and are loaded through the portable provider.
  const names = Object.keys({ "reflect-metadata": "", ...dependencies, ...peerDependencies }).filter(
    (name) => !name.startsWith("@noble/"),
  );
  const imports = [...names, "./dist/shared/crypto/portable.js"].map((name) => `await import("${name}");`);
  expect(node("--input-type=module", "-e", `${imports.join("")} console.log("loaded")`)).toBe("loaded");
});
