import { type Command, Option } from "commander";
import { print, withChartOptions, withOutput } from "../cluster/options.ts";

export function register(program: Command): void {
  withOutput(withChartOptions(program.command("install")))
    .description("install the control plane with Helm, and wait until it works")
    .option("--mesh-name <name>", "the mesh's name", "osm")
    .option("--atomic", "remove the installation if it fails")
    .addOption(
      new Option("--enforce-single-mesh [bool]", "refuse to install beside another mesh").choices(["true", "false"]),
    )
    .option("--deploy-prometheus", "also install Prometheus")
    .option("--deploy-grafana", "also install Grafana")
    .action(async (options, command: Command) => {
      const { controlPlaneNamespace } = await import("../cluster/connect.ts");
      const { chartArguments, helm, versionedFlags } = await import("../cluster/helm.ts");
      const namespace = controlPlaneNamespace(command);
      const flags = ["meshName", "enforceSingleMesh", "deployPrometheus", "deployGrafana"].filter(
        (name) => name in options,
      );
      const set = [...flags.map((name) => `osm.${name}=${options[name]}`), ...options.set];
      const notes = await helm([
        "install",
        options.meshName,
        ...chartArguments({ ...options, set }),
        `--namespace=${namespace}`,
        "--create-namespace",
        ...(options.atomic ? [(await versionedFlags()).atomic] : []),
      ]);
      print(options, { installed: options.meshName, namespace }, notes.trim());
    });
}
