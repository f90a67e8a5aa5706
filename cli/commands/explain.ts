import type { Command } from "commander";
import { type OutputOptions, print, withOutput } from "../cluster/options.ts";
import { answering, describeVerdict, exitUnanswered } from "../policy/output.ts";
import { type RequestOptions, requestFrom, withRequestOptions } from "../policy/request.ts";
import { withStore, withStoreOptions } from "../store.ts";

export function register(program: Command): void {
  withOutput(withStoreOptions(withRequestOptions(program.command("explain"))))
    .summary("say whether a call is allowed, and why")
    .description("say whether a call is allowed, and why; exits 0 if it is, 1 if it is not, and 2 if it cannot tell")
    .argument("<namespace/pod>", "the caller")
    .argument("<service.namespace:port>", "what it calls")
    .option("--tcp", "the call is not HTTP")
    .exitOverride(exitUnanswered)
    .action(answering(explain));
}

async function explain(
  from: string,
  to: string,
  options: RequestOptions & OutputOptions & { tcp?: boolean },
  command: Command,
): Promise<void> {
  const [{ CompiledMesh }, { explainCall }, { parseHostPort, parseServiceName }] = await Promise.all([
    import("../policy/mesh.ts"),
    import("../policy/explain.ts"),
    import("../../shared/api/workload.ts"),
  ]);
  const request = options.tcp ? undefined : requestFrom(options, to.replace(/:80$/, ""));
  await withStore(command, (store) => {
    const mesh = new CompiledMesh(store);
    const source = mesh.workload(from);
    const address = to.includes(":") ? parseHostPort(to) : undefined;
    const service = address && parseServiceName(address.host, source.namespace);
    if (!address || !service)
      throw new Error(`${JSON.stringify(to)} must be a Service and its port, as in api.shop:80`);
    const explanation = explainCall(mesh, source, { ...service, port: address.port }, request);
    print(options, explanation, describeVerdict(`${source.key} (account ${source.account}) → ${to}`, explanation));
    if (!explanation.allowed) process.exitCode = 1;
  });
}
