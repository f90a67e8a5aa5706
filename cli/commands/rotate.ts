import { type Command, Option } from "commander";
import { KEY_TYPES } from "../../shared/pki/key-types.ts";
import { withStore, withStoreOptions } from "../store.ts";

export function register(program: Command): void {
  define(program.command("rotate"));
  const certificate = program
    .command("alpha")
    .description("OSM's names for commands")
    .command("certificate")
    .description("manage the mesh's roots")
    .alias("mrc");
  define(certificate.command("rotate"));
}

function define(command: Command): void {
  withStoreOptions(command)
    .description("make a new root and take the mesh through to it; run it again to resume")
    .option("-t, --trust-domain <domain>", "the new root's trust domain (default: the old one's)")
    .addOption(new Option("--key-type <type>", "the new root's key (default: like the old one's)").choices(KEY_TYPES))
    .addOption(
      new Option("-f, --file <file>", "rotate to the MeshRootCertificate in this file").conflicts([
        "trustDomain",
        "keyType",
      ]),
    )
    .addOption(
      new Option("-c, --meshrootcertificate <name>", "rotate to one that exists").conflicts([
        "file",
        "trustDomain",
        "keyType",
      ]),
    )
    .option("-d, --delete", "afterwards, delete the old MeshRootCertificate and its Tresor Secret")
    .option("--force [namespace/pod...]", "go on without these proxies; with none named, without those that are stuck")
    .option("--compromised", "drop the old root as soon as new certificates are out, and cut its connections")
    .option("-y, --accept", "do not ask before --force or --compromised breaks anything")
    .option("--timeout <duration>", "how long to follow the rotation, which goes on afterwards", "30m")
    .addOption(new Option("-w, --wait <duration>", "no effect: each step waits for acknowledgements").hideHelp())
    .addOption(new Option("--mesh-name <name>", "no effect: --osm-namespace names the mesh").hideHelp())
    .action(async (options, self: Command) => {
      const { rotate } = await import("../roots/rotate.ts");
      const { terminal } = await import("../roots/terminal.ts");
      if (options.wait) console.error("--wait has no effect: each step waits for the proxies' acknowledgements.");
      await withStore(self, (store) => rotate(store, options, terminal(options.accept)));
    });
}
