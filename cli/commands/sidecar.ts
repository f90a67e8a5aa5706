import type { Command } from "commander";

export function register(program: Command): void {
  program
    .command("sidecar", { hidden: true })
    .description("run a sidecar; its settings come from the environment")
    .action(async () => {
      await import("../../sidecar/main.ts");
    });
}
