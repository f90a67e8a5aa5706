import type { Command } from "commander";
import { VERSION } from "../../shared/version.ts";
import { print, withOutput } from "../cluster/options.ts";

export function register(program: Command): void {
  withOutput(program.command("version"))
    .description("print the versions of this program and of the meshes in the cluster")
    .option("--client-only", "do not ask the cluster")
    .option("--version-only", "print only this program's version number")
    .action(async (options, command: Command) => {
      if (options.versionOnly) return print(options, VERSION, VERSION);
      const client = `Client: ${VERSION}`;
      if (options.clientOnly) return print(options, { client: VERSION }, client);
      const { connect, listMeshes } = await import("../cluster/connect.ts");
      try {
        const meshes = (await listMeshes(connect(command).api)).map(({ name, namespace, version }) => ({
          name,
          namespace,
          version,
        }));
        const lines = meshes.map(({ name, namespace, version }) => `Mesh ${name} in ${namespace}: ${version}`);
        print(options, { client: VERSION, meshes }, [client, ...lines].join("\n"));
      } catch (error) {
        print(options, { client: VERSION }, client);
        throw error;
      }
    });
}
