import { type Command, Option } from "commander";
import { type OutputOptions, print, withMeshName, withOutput } from "../cluster/options.ts";
import { answering, exitUnanswered, printVerdicts } from "../policy/output.ts";
import { withRequestOptions } from "../policy/request.ts";
import type { ConnectivityOptions, IngressOptions } from "../policy/verify.ts";
import { parsePort } from "../port.ts";
import { type StoreOptions, withStore, withStoreOptions } from "../store.ts";

type Options = OutputOptions & StoreOptions & { meshName?: string };

export function register(program: Command): void {
  const verify = program
    .command("verify")
    .description("check a path through the running mesh, without sending traffic");
  const subcommand = (name: string): Command =>
    withOutput(withStoreOptions(withMeshName(verify.command(name)))).exitOverride(exitUnanswered);
  const protocol = (choices: string[]): Option =>
    new Option("--app-protocol <protocol>", "what the caller speaks").choices(choices).default("http");

  withRequestOptions(subcommand("connectivity"))
    .description("check that one pod can reach another, or an outside host")
    .requiredOption("--from-pod <namespace/pod>", "the caller")
    .option("--to-pod <namespace/pod>", "the pod that it calls")
    .option("--to-service <name>", "the Service in front of that pod (default: any)")
    .option("--to-ext-host <host>", "a host outside the mesh")
    .option("--to-ext-port <port>", "that host's port", parsePort)
    .addOption(protocol(["http", "grpc", "https", "tcp", "tcp-server-first"]))
    .action(
      answering((options: Options & ConnectivityOptions, command: Command) =>
        verifyPath("verifyConnectivity", options, command),
      ),
    );
  subcommand("ingress")
    .description("check that an IngressBackend admits a gateway")
    .requiredOption("--from-service <namespace/name>", "the gateway's Service")
    .requiredOption("--to-pod <namespace/pod>", "the pod that it calls")
    .requiredOption("--to-service <name>", "the Service in front of that pod")
    .requiredOption("--to-port <port>", "the target port", parsePort)
    .option("--ingress-backend <name>", "the IngressBackend that should admit it")
    .addOption(protocol(["http", "https"]))
    .action(
      answering((options: Options & IngressOptions, command: Command) => verifyPath("verifyIngress", options, command)),
    );
  subcommand("control-plane-health")
    .description("check that the controller is serving")
    .action(answering(verifyControlPlane));
}

async function verifyPath(
  check: "verifyConnectivity" | "verifyIngress",
  options: Options,
  command: Command,
): Promise<void> {
  const [{ CompiledMesh }, verifiers] = await Promise.all([import("../policy/mesh.ts"), import("../policy/verify.ts")]);
  await requireNamedMesh(options, command);
  const checks = await withStore(command, (store) =>
    verifiers[check](command, new CompiledMesh(store), command.opts<ConnectivityOptions & IngressOptions>()),
  );
  printVerdicts(
    options,
    checks,
    checks.every(({ allowed }) => allowed),
  );
}

async function verifyControlPlane(options: Options, command: Command): Promise<void> {
  await requireNamedMesh(options, command);
  const checks = options.local === undefined ? await clusterHealth(command) : [await localHealth(options)];
  const ok = checks.every(({ result }) => result !== "failed");
  print(
    options,
    { ok, checks },
    checks
      .map(({ name, result, detail, fix }) => `${result.padEnd(8)}${name}: ${detail}${fix ? `; ${fix}` : ""}`)
      .join("\n"),
  );
  if (!ok) process.exitCode = 1;
}

type Health = import("../cluster/checks.ts").CheckResult;

async function clusterHealth(command: Command): Promise<Health[]> {
  const [{ connect }, { runChecks }] = await Promise.all([
    import("../cluster/connect.ts"),
    import("../cluster/checks.ts"),
  ]);
  return runChecks(connect(command));
}

async function localHealth(options: Options): Promise<Health> {
  const { getLocally, runningMesh } = await import("../sidecar-admin.ts");
  try {
    const { status, body } = await getLocally(`${runningMesh(options).controllerUrl}/health/ready`);
    return { name: "controller", result: status === 200 ? "ok" : "failed", detail: body.trim() };
  } catch (error) {
    return { name: "controller", result: "failed", detail: (error as Error).message };
  }
}

async function requireNamedMesh({ local, meshName }: Options, command: Command): Promise<void> {
  if (local !== undefined || meshName === undefined) return;
  const { connect, findMesh } = await import("../cluster/connect.ts");
  await findMesh(connect(command), meshName);
}
