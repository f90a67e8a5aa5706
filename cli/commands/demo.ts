import type { Command } from "commander";

export function register(program: Command): void {
  program
    .command("demo")
    .description("run a small mesh on this machine, send traffic through it, and show what happened")
    .action(async () => {
      const { runDemo } = await import("../demo/tour.ts");
      await runDemo();
    });
}
