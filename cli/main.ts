import { resolve } from "node:path";
import { Command } from "commander";
import { VERSION } from "../shared/version.ts";

/** The files in commands/, as --help lists them. */
const COMMAND_FILES = {
  "On this machine:": ["demo", "local"],
  "In a cluster:": ["install", "check", "namespace", "metrics", "mesh", "uninstall"],
  "In a cluster, or with --local:": ["explain", "policy", "verify", "rotate", "certs", "revoke", "dashboard", "proxy"],
  "At the edge:": ["edge", "cert"],
  "Other:": ["version", "completion"],
};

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
  .configureHelp({ subcommandTerm: (command) => [command.name(), ...command.aliases()].join(", ") })
  .showHelpAfterError("(add --help for usage)");

// Each command's file exports `register`, and imports what is heavy only when the command runs.
for (const [heading, files] of Object.entries(COMMAND_FILES)) {
  program.commandsGroup(heading);
  for (const file of files) {
    const command: { register(program: Command): void } = await import(`./commands/${file}.js`);
    command.register(program);
  }
}
program.helpCommand("help [command]", "show a command's flags");
program.addHelpText("after", `\nThe manual begins at ${resolve(import.meta.dirname, "../../README.md")}`);

try {
  await program.parseAsync();
} catch (error) {
  const verbose = program.opts().verbose === true;
  console.error(error instanceof Error && !verbose ? `postern: ${error.message}` : error);
  process.exit(1);
}
