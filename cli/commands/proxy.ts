import { writeFile } from "node:fs/promises";
import type { Command } from "commander";
import { print, withOutput } from "../cluster/options.ts";
import { withStoreOptions } from "../store.ts";

export function register(program: Command): void {
  const proxy = program.command("proxy").description("look inside a pod's sidecar");
  withOutput(withStoreOptions(proxy.command("get <query> <pod>")))
    .description("print an admin route of the sidecar, such as config_dump, certs, ready or stats/prometheus")
    .option("-n, --namespace <namespace>", "the pod's namespace", "default")
    .option("-f, --file <file>", "write the answer to a file")
    .option("-p, --local-port <port>", "accepted for OSM's sake: no local port is opened")
    .action(async (query: string, pod: string, options, command: Command) => {
      const { getFromSidecar } = await import("../sidecar-admin.ts");
      const path = `/${query.replace(/^\//, "")}`;
      const { status, body } = await getFromSidecar(command, { namespace: options.namespace, pod }, path);
      if (status !== 200) throw new Error(`the sidecar answered ${status} to ${path}: ${body.trim()}`);
      if (options.file) return writeFile(options.file, body);
      print(options, parsed(body), body.trimEnd());
    });
}

function parsed(body: string): unknown {
  try {
    return JSON.parse(body);
  } catch {
    return body;
  }
}
