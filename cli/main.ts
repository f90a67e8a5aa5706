import { readdirSync } from "node:fs";
import { Command } from "commander";
import { VERSION } from "../shared/version.ts";

// Started by bin/postern on an older Node: go when the launcher goes.
if (process.env.POSTERN_LAUNCHED && process.channel) {
  delete process.env.POSTERN_LAUNCHED;
  process.channel.unref();
  process.once("disconnect", () => process.kill(process.pid, "SIGTERM"));
}

const program = new Command("postern")
  .description("A service mesh for mutual TLS")
  .version(VERSION)
  .option("--osm-namespace <namespace>", "the control plane's namespace", "osm-system")
  .option("--verbose", "say more about what is done, and about errors")
  .showHelpAfterError("(add --help for usage)");

// Each command's file exports `register`, and imports what is heavy only when the command runs.
const commands = new URL("commands/", import.meta.url);
for (const file of readdirSync(commands).sort()) {
  if (!file.endsWith(".js")) continue;
  const command: { register(program: Command): void } = await import(new URL(file, commands).href);
  command.register(program);
}

try {
  await program.parseAsync();
} catch (error) {
  const verbose = program.opts().verbose === true;
  console.error(error instanceof Error && !verbose ? `postern: ${error.message}` : error);
  process.exit(1);
}
