import type { Command } from "commander";
import { print, withOutput } from "../cluster/options.ts";

export function register(program: Command): void {
  const metrics = program.command("metrics").description("choose the namespaces whose sidecars Prometheus scrapes");
  for (const verb of ["enable", "disable"]) {
    withOutput(metrics.command(verb))
      .description(`${verb} the scrape annotations on new and running pods`)
      .requiredOption("--namespace <namespaces>", "namespaces in the mesh, with commas between")
      .action(async (options, command: Command) => {
        const { connect } = await import("../cluster/connect.ts");
        const { switchMetrics } = await import("../cluster/namespaces.ts");
        const namespaces = String(options.namespace)
          .split(",")
          .map((name) => name.trim());
        await switchMetrics(connect(command).api, namespaces, verb === "enable");
        print(options, { namespaces, metrics: `${verb}d` }, `Metrics are ${verb}d in ${namespaces.join(", ")}.`);
      });
  }
}
