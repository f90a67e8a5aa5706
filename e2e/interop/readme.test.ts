// Holds the README and the docs to the product: the walk-through runs, and all that they name exists.
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, globSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { text } from "node:stream/consumers";
import { promisify } from "node:util";
import { Command } from "commander";
import { expect, onTestFinished, test } from "vitest";
import { DEFAULT_LIMITS } from "../../shared/protocol/config.ts";
import { peer } from "../peers/path.ts";

const root = join(import.meta.dirname, "../..");
const read = (file: string) => readFileSync(join(root, file), "utf8");
const pages = globSync(["README.md", "docs/*.md"], { cwd: root });
const matches = (source: string, pattern: RegExp) => [...source.matchAll(pattern)].map((match) => match[1]!);
const FENCED = /^ *```.*?^ *```/gms;
const run = promisify(execFile);

/** Inline code, and the lines of shell examples without their comments. */
function codeIn(page: string): string[] {
  const lines = matches(read(page), /^ *```(?:sh|console)?\n(.*?)^ *```/gms).flatMap((block) =>
    block.replaceAll("\\\n", "").split("\n"),
  );
  const inline = matches(read(page).replace(FENCED, ""), /`([^`]+)`/g);
  return [...lines.map((line) => line.replace(/#.*/, "")), ...inline].map((code) => code.replace(/^\s*(\$ )?/, ""));
}

const program = new Command("postern").option("--osm-namespace").option("--verbose").option("--help");
for (const file of globSync(join(root, "cli/commands/*.ts"))) (await import(file)).register(program);
const visible = (command: Command) => command.commands.filter((child) => !child.name().startsWith("_"));
const leaves = (command: Command, name = command.name()): { name: string; command: Command }[] =>
  command.commands.length === 0
    ? [{ name, command }]
    : visible(command).flatMap((child) => leaves(child, `${name} ${child.name()}`));
const flagsOf = (command: Command) =>
  [...command.options, ...program.options].flatMap(({ long, short }) => [long, short]);

/** What is wrong with a command line, from its first word after `postern`. */
function faultsIn(words: string[], command = program): string[] {
  const [first = "", ...rest] = words;
  if (command.commands.length > 0 && /^[a-z]/.test(first)) {
    const child = command.commands.find((one) => [one.name(), ...one.aliases()].includes(first));
    return child ? faultsIn(rest, child) : [first];
  }
  return matches(words.join(" "), /(?:^|[ []) ?(--?[a-z][-a-z]*)/g).filter((flag) => !flagsOf(command).includes(flag));
}

test("the README's local mesh runs as written, and prints what it says", async () => {
  const section = matches(read("README.md"), /^## Your own two programs.*?\n(.*?)^## /gms)[0]!;
  const script = matches(section, /```sh\n(.*?)```/gs).join("");
  // Its ports are fixed, so make sure that they lead to nobody else's program.
  for (const port of new Set(matches(script, /\b(25\d{3})\b/g))) {
    const probe = createServer().listen(Number(port), "127.0.0.1");
    await once(probe, "listening");
    await once(probe.close(), "close");
  }
  const TMPDIR = mkdtempSync(join(tmpdir(), "postern-readme-"));
  const PATH = [dirname(process.execPath), dirname(peer("curl")), process.env.PATH].join(":");
  const shell = spawn("bash", ["-ec", `trap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n${script}\nwait $mesh`], {
    cwd: root,
    env: { PATH, TMPDIR },
    timeout: 150_000,
  });
  onTestFinished(() => rmSync(TMPDIR, { recursive: true }));
  const [stdout, stderr, [code]] = await Promise.all([text(shell.stdout), text(shell.stderr), once(shell, "exit")]);
  expect(code, stderr).toBe(0);
  const promised = matches(script, /# → (.*)/g);
  expect(promised).toHaveLength(4);
  for (const line of promised) expect(stdout).toContain(line);
});

test("every make target that is named exists, and development.md names them all", () => {
  const makefiles = globSync(["Makefile", "scripts/*.mk"], { cwd: root }).map(read).join("\n");
  const targets = matches(makefiles, /^\.PHONY: (.*)/gm).flatMap((line) => line.split(" "));
  const named = (page: string) => codeIn(page).flatMap((code) => matches(code, /^make ([\w-]+)/g));
  expect(targets).toEqual(expect.arrayContaining(pages.flatMap(named)));
  expect(named("docs/development.md")).toEqual(expect.arrayContaining(targets.filter((one) => one !== "check-crds")));
});

test("every command and flag that is named exists", () => {
  expect(faultsIn(["policy", "sugest"])).toEqual(["sugest"]);
  expect(faultsIn(["local", "mesh", "--local"])).toEqual(["--local"]);
  const allFlags = leaves(program).flatMap(({ command }) => flagsOf(command));
  const faults = pages.flatMap((page) =>
    codeIn(page).flatMap((code) => {
      const line = /(?:^|\()postern ([^|&>)]*)/.exec(code)?.[1];
      const bare = code.startsWith("--") ? matches(code, /(--[a-z][-a-z]*)/g) : [];
      const unknown = bare.filter((flag) => !allFlags.includes(flag));
      return [...(line ? faultsIn(line.split(/\s+/)) : []), ...unknown].map((word) => `${page}: ${word} in ${code}`);
    }),
  );
  expect(faults).toEqual([]);
});

test("every command is in cli.md, and in --help", async () => {
  const named = codeIn("docs/cli.md").map((code) => `${code} `);
  const missing = leaves(program).filter(({ name }) => !named.some((code) => code.startsWith(`${name} `)));
  expect(missing.map(({ name }) => name)).toEqual([]);
  const listed = matches(
    (await run(process.execPath, [join(root, "bin/postern"), "--help"])).stdout,
    /^ {2}([a-z]+)/gm,
  );
  expect(listed).toEqual(expect.arrayContaining(visible(program).map((command) => command.name())));
});

test("every link, and every path into the source, leads somewhere", () => {
  const anchorsOf = (page: string) =>
    matches(read(page).replace(FENCED, ""), /^#+ (.*)/gm).map((heading) =>
      heading
        .toLowerCase()
        .replace(/[^\w -]/g, "")
        .replaceAll(" ", "-"),
    );
  const broken = pages.flatMap((page) => {
    const links = matches(read(page).replace(FENCED, ""), /\]\((?!https?:)([^)]+)\)/g).filter((link) => {
      const [path, anchor] = link.split("#");
      const target = path ? join(dirname(page), path) : page;
      return !existsSync(join(root, target)) || (anchor !== undefined && !anchorsOf(target).includes(anchor));
    });
    const paths = codeIn(page)
      .filter((code) => /^(shared|controller|sidecar|cli|e2e|charts|scripts)\/\S*$/.test(code))
      .filter((path) => globSync(path, { cwd: root }).length === 0);
    return [...links, ...paths].map((target) => `${page}: ${target}`);
  });
  expect(broken).toEqual([]);
});

test("the README leads to every page", () => {
  expect(pages.filter((page) => page !== "README.md" && !read("README.md").includes(`](${page})`))).toEqual([]);
});

test("limits.md gives the sidecar's defaults", () => {
  const UNITS = { KiB: 1024, s: 1000 };
  const rows = [...read("docs/limits.md").matchAll(/^\| `(\w+)` \|[^|]+\| ([\d,]+) ?(KiB|s)? \|.*\|$/gm)];
  const stated = rows.map(([, name, digits, unit]) => [
    unit === "s" ? `${name}Ms` : name,
    Number(digits.replaceAll(",", "")) * (UNITS[unit] ?? 1),
  ]);
  expect(Object.fromEntries(stated)).toEqual(DEFAULT_LIMITS);
});
