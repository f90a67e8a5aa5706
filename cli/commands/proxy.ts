import { writeFile } from "node:fs/promises";
import type { Command } from "commander";
import { print, withOutput } from "../cluster/options.ts";
import { splitName } from "../name.ts";
import { withStoreOptions } from "../store.ts";

export function register(program: Command): void {
  const proxy = program.command("proxy").description("look inside a pod's sidecar");
  withOutput(withStoreOptions(proxy.command("get")))
    .description("print an admin route of the sidecar")
    .argument("<route>", "such as config_dump, certs, clusters, ready or stats/prometheus")
    .argument("<pod>", "its name, or namespace/name")
    .option("-n, --namespace <namespace>", "the pod's namespace", "default")
    .option("-f, --file <file>", "write the answer to a file")
    .option("-p, --local-port <port>", "accepted for OSM's sake: no local port is opened")
    .action(async (route: string, name: string, options, command: Command) => {
      const { getFromSidecar } = await import("../sidecar-admin.ts");
      const [namespace, pod] = splitName(name, options.namespace);
      const path = `/${route.replace(/^\//, "")}`;
      const { status, body } = await getFromSidecar(command, { namespace, pod }, path);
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
