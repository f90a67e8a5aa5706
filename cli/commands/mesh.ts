import type { Command } from "commander";
import { print, table, withChartOptions, withMeshName, withOutput } from "../cluster/options.ts";

export function register(program: Command): void {
  const mesh = program.command("mesh").description("list and upgrade installed meshes");

  withOutput(mesh.command("list"))
    .description("list the meshes in the cluster")
    .action(async (options, command: Command) => {
      const { connect, listMeshes } = await import("../cluster/connect.ts");
      const { listNamespaces } = await import("../cluster/namespaces.ts");
      const { api } = connect(command);
      const members = await listNamespaces(api);
      const meshes = (await listMeshes(api)).map(({ name, namespace, version }) => {
        const namespaces = members.filter((member) => member.mesh === name).map((member) => member.namespace);
        return { name, namespace, version, namespaces };
      });
      const rows = meshes.map(({ name, namespace, version, namespaces }) => [
        name,
        namespace,
        version,
        namespaces.join(","),
      ]);
      print(options, meshes, table(["MESH NAME", "MESH NAMESPACE", "VERSION", "ADDED NAMESPACES"], rows));
    });

  withOutput(withChartOptions(withMeshName(mesh.command("upgrade"))))
    .description("upgrade the control plane and the CRDs with Helm, keeping values, roots and settings")
    .action(async (options, command: Command) => {
      const { connect, findMesh } = await import("../cluster/connect.ts");
      const { chartArguments, helm, releaseArguments, versionedFlags } = await import("../cluster/helm.ts");
      const found = await findMesh(connect(command), options.meshName);
      const notes = await helm([
        "upgrade",
        ...releaseArguments(found),
        ...chartArguments(options),
        "--reset-then-reuse-values",
        ...(await versionedFlags()).overwrite,
      ]);
      print(options, { upgraded: found.name, namespace: found.namespace }, notes.trim());
    });
}
