import type { Command } from "commander";
import { print, table, withMeshName, withOutput } from "../cluster/options.ts";

async function load() {
  return { ...(await import("../cluster/connect.ts")), ...(await import("../cluster/namespaces.ts")) };
}

export function register(program: Command): void {
  const namespace = program.command("namespace").alias("ns").description("choose the namespaces that are in the mesh");

  withOutput(withMeshName(namespace.command("add <namespace...>")))
    .description("add namespaces to the mesh; their new pods get a sidecar")
    .option("--disable-sidecar-injection", "give a sidecar only to pods that ask for one")
    .action(async (names: string[], options, command: Command) => {
      const { connect, findMesh, addNamespaces } = await load();
      const cluster = connect(command);
      const mesh = await findMesh(cluster, options.meshName);
      await addNamespaces(cluster, names, mesh.name, !options.disableSidecarInjection);
      const lines = names.map(
        (name) => `Namespace ${name} is in mesh ${mesh.name}. Pods that are running join when they are replaced.`,
      );
      print(options, { added: names, mesh: mesh.name }, lines.join("\n"));
    });

  withOutput(withMeshName(namespace.command("remove <namespace>")))
    .description("take a namespace out of the mesh")
    .action(async (name: string, options, command: Command) => {
      const { connect, removeNamespace } = await load();
      await removeNamespace(connect(command).api, name, options.meshName);
      const advice = `Its sidecars get no more certificates: kubectl rollout restart deployment -n ${name}`;
      print(options, { removed: [name] }, `Namespace ${name} is out of the mesh. ${advice}`);
    });

  withOutput(namespace.command("ignore <namespace...>"))
    .description("never give a sidecar to these namespaces' pods")
    .action(async (names: string[], options, command: Command) => {
      const { connect, ignoreNamespaces } = await load();
      await ignoreNamespaces(connect(command).api, names);
      print(options, { ignored: names }, names.map((name) => `Namespace ${name} is ignored.`).join("\n"));
    });

  withOutput(namespace.command("list"))
    .description("list the namespaces that are in a mesh")
    .option("--mesh-name <name>", "only those of this mesh")
    .action(async (options, command: Command) => {
      const { connect, listNamespaces } = await load();
      const namespaces = await listNamespaces(connect(command).api, options.meshName);
      const rows = namespaces.map(({ namespace, mesh, sidecarInjection }) => [namespace, mesh, sidecarInjection]);
      print(options, namespaces, table(["NAMESPACE", "MESH", "SIDECAR-INJECTION"], rows));
    });
}
