import { execFileSync } from "node:child_process";
import { fileURLToPath } from "node:url";
import { expect, test } from "vitest";
import { peer } from "../peers/path.ts";

const PATH = `${fileURLToPath(new URL("../../bin", import.meta.url))}:${process.env.PATH}`;

/** What each shell offers at the end of a line, through the script that users load. */
const SHELLS = {
  bash: `source <(postern completion bash); read -ra COMP_WORDS <<<"$LINE."; COMP_CWORD=$((\${#COMP_WORDS[@]} - 1))
    COMP_WORDS[-1]=\${COMP_WORDS[-1]%.}; _postern postern; printf '%s\\n' "\${COMPREPLY[@]}"`,
  zsh: `compdef() {}; compadd() { shift; print -l -- "$@"; }; source <(postern completion zsh)
    words=("\${(@s: :)LINE}"); CURRENT=$#words; _postern`,
  fish: "postern completion fish | source; complete -C $LINE",
};

test.each(Object.entries(SHELLS))("%s completes commands, flags and choices", (shell, script) => {
  const offered = (LINE) =>
    execFileSync(peer(shell), ["-c", script], { env: { ...process.env, PATH, LINE }, encoding: "utf8" }).split(/\s+/);
  expect(offered("postern names")).toContain("namespace");
  expect(offered("postern namespace ")).toEqual(expect.arrayContaining(["add", "remove"]));
  expect(offered("postern local --st")).toContain("--state");
  expect(offered("postern completion z")).toContain("zsh");
});
