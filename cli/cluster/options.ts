// Options and output that the cluster commands have in common.
import { type Command, Option } from "commander";

export interface OutputOptions {
  output: "text" | "json";
}

export function withOutput(command: Command): Command {
  return command.addOption(
    new Option("-o, --output <format>", "how to print the result").choices(["text", "json"]).default("text"),
  );
}

export function withMeshName(command: Command): Command {
  return command.option("--mesh-name <name>", "the mesh's name (default: that of the mesh in --osm-namespace)");
}

export function print({ output }: OutputOptions, result: unknown, text: string): void {
  console.log(output === "json" ? JSON.stringify(result, null, 2) : text);
}

export function table(heading: string[], rows: string[][]): string {
  const lines = [heading, ...rows];
  const widths = heading.map((_, column) => Math.max(...lines.map((line) => line[column]?.length ?? 0)));
  return lines
    .map((line) =>
      line
        .map((cell, column) => cell.padEnd(widths[column]!))
        .join("   ")
        .trimEnd(),
    )
    .join("\n");
}

export interface ChartOptions {
  set: string[];
  values: string[];
  osmChartPath?: string;
  timeout: string;
}

export function withChartOptions(command: Command): Command {
  const collect = (value: string, earlier: string[]) => [...earlier, value];
  return command
    .option("--set <key=value>", "set a value of the chart; can be repeated", collect, [])
    .option("-f, --values <file>", "read the chart's values from a file; can be repeated", collect, [])
    .option("--osm-chart-path <path>", "a chart to use in place of the bundled one")
    .option("--timeout <duration>", "how long to wait for the control plane", "5m");
}
