import type { Command } from "commander";
import { print, withOutput } from "../cluster/options.ts";

export function register(program: Command): void {
  withOutput(program.command("check"))
    .description("test each part of an installation, and say how to mend what fails; changes nothing")
    .action(async (options, command: Command) => {
      const { connect } = await import("../cluster/connect.ts");
      const { runChecks } = await import("../cluster/checks.ts");
      const checks = await runChecks(connect(command));
      const lines = checks.map(({ name, result, detail, fix }) =>
        [`${result.padEnd(8)}${name}: ${detail}`, ...(fix ? [`        fix: ${fix}`] : [])].join("\n"),
      );
      const ok = checks.every(({ result }) => result !== "failed");
      print(options, { ok, checks }, lines.join("\n"));
      if (!ok) process.exitCode = 1;
    });
}
