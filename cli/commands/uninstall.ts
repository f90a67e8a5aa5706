import { createInterface } from "node:readline/promises";
import type { Command } from "commander";
import { print, withMeshName, withOutput } from "../cluster/options.ts";

async function confirm(question: string): Promise<void> {
  if (!process.stdin.isTTY) throw new Error("nothing was removed: there is no terminal to ask on; give --force");
  const terminal = createInterface({ input: process.stdin, output: process.stderr });
  const answer = await terminal.question(`${question} [y/N] `).finally(() => terminal.close());
  if (!/^y(es)?$/i.test(answer.trim())) throw new Error("nothing was removed");
}

export function register(program: Command): void {
  withOutput(withMeshName(program.command("uninstall").description("remove Postern from the cluster").command("mesh")))
    .description("remove the control plane; the roots and the mesh's resources stay")
    .option("-f, --force", "do not ask first")
    .option("-a, --delete-cluster-wide-resources", "also delete Postern's CRDs, and every resource of their kinds")
    .option("--delete-namespace", "also delete the control plane's namespace, and the root Secret with it")
    .option("--ca-bundle-secret-name <name>", "accepted for OSM's sake: the root Secret is kept")
    .action(async (options, command: Command) => {
      const { connect, findMesh, listMeshes } = await import("../cluster/connect.ts");
      const { helm, releaseArguments } = await import("../cluster/helm.ts");
      const { CRD, CRD_OWNER_LABEL } = await import("../../controller/kubernetes/names.ts");
      const cluster = connect(command);
      const mesh = await findMesh(cluster, options.meshName);
      const { deleteClusterWideResources: deleteCrds = false, deleteNamespace = false } = options;
      if (deleteCrds && (await listMeshes(cluster.api)).length > 1) {
        throw new Error("nothing was removed: another mesh uses the CRDs; leave out --delete-cluster-wide-resources");
      }
      const removed = [`mesh ${mesh.name}`];
      if (deleteCrds) removed.push("its CRDs with every policy");
      if (deleteNamespace) removed.push(`namespace ${mesh.namespace} with the root's key`);
      if (!options.force) await confirm(`Remove ${removed.join(", and ")}, from ${cluster.api.server}?`);

      await helm(["uninstall", ...releaseArguments(mesh), "--wait"]);
      if (deleteCrds) {
        await cluster.api.call(
          "DELETE",
          `/apis/${CRD.group}/${CRD.version}/${CRD.plural}?labelSelector=${CRD_OWNER_LABEL}`,
        );
      }
      if (deleteNamespace) await cluster.api.call("DELETE", `/api/v1/namespaces/${mesh.namespace}`);
      print(
        options,
        { uninstalled: mesh.name, crdsDeleted: deleteCrds, namespaceDeleted: deleteNamespace },
        `Removed ${removed.join(", and ")}.\nRestart the meshed pods before their certificates expire.`,
      );
    });
}
