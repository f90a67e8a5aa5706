import type { Command } from "commander";
import { type OutputOptions, print, withOutput } from "../cluster/options.ts";
import { answering, exitUnanswered, printVerdicts } from "../policy/output.ts";
import { withStore, withStoreOptions } from "../store.ts";

interface Options extends OutputOptions {
  namespaces: string[];
}

export function register(program: Command): void {
  const policy = program.command("policy").description("check and write traffic policy");
  const subcommand = (name: string): Command =>
    withOutput(withStoreOptions(policy.command(name))).exitOverride(exitUnanswered);
  const inNamespaces = (command: Command): Command =>
    command.option(
      "-n, --namespaces <a,b>",
      "only these namespaces",
      (value, earlier: string[]) => [...earlier, ...value.split(",")],
      [],
    );

  subcommand("check-pods")
    .description("say what one pod may send to another; exits 1 if nothing")
    .argument("<source>", "as namespace/pod")
    .argument("<destination>", "as namespace/pod")
    .action(answering(checkPods));
  inNamespaces(subcommand("check-conflicts"))
    .description("list policies that claim the same thing; exits 1 if there are any")
    .argument("[kind]", "IngressBackend, TrafficSplit, UpstreamTrafficSetting or Retry (default: all)")
    .action(answering(checkConflicts));
  inNamespaces(subcommand("suggest"))
    .description("print the least TrafficTargets that allow the traffic seen in permissive or audit mode")
    .action(answering(suggest));
}

async function checkPods(from: string, to: string, options: Options, command: Command): Promise<void> {
  const [{ CompiledMesh }, { checkPods }] = await Promise.all([
    import("../policy/mesh.ts"),
    import("../policy/check-pods.ts"),
  ]);
  await withStore(command, (store) => {
    const mesh = new CompiledMesh(store);
    const checks = checkPods(mesh, mesh.workload(from), mesh.workload(to));
    printVerdicts(
      options,
      checks,
      checks.some(({ allowed }) => allowed),
    );
  });
}

async function checkConflicts(wanted: string | undefined, options: Options, command: Command): Promise<void> {
  const [{ conflictsAmong, EXCLUSIVE_KINDS }, { keyOf }, { requireValidManifests }] = await Promise.all([
    import("../../controller/config/conflicts.ts"),
    import("../../shared/api/kind.ts"),
    import("../policy/mesh.ts"),
  ]);
  const kinds = EXCLUSIVE_KINDS.filter(({ kind }) => !wanted || kind.toLowerCase() === wanted.toLowerCase());
  if (kinds.length === 0)
    throw new Error(`the kind must be one of ${EXCLUSIVE_KINDS.map(({ kind }) => kind).join(", ")}`);
  const conflicts = await withStore(command, (store) => {
    requireValidManifests(store);
    return kinds
      .flatMap((kind) => conflictsAmong(store.list(kind).filter(({ metadata }) => store.monitors(metadata.namespace))))
      .filter(({ loser }) => options.namespaces.length === 0 || options.namespaces.includes(loser.metadata.namespace))
      .map(({ claim, winner, loser }) => ({ kind: winner.kind, claim, winner: keyOf(winner), loser: keyOf(loser) }));
  });
  const lines = conflicts.map(
    ({ kind, claim, winner, loser }) =>
      `${kind} ${loser} conflicts with ${winner} over ${claim}; ${winner} is in force`,
  );
  print(options, { conflicts }, lines.join("\n") || "No conflicts.");
  if (conflicts.length > 0) process.exitCode = 1;
}

async function suggest(options: Options, command: Command): Promise<void> {
  const [{ CompiledMesh }, { surveyTraffic }, { suggestPolicy }, { stringify }] = await Promise.all([
    import("../policy/mesh.ts"),
    import("../policy/sightings.ts"),
    import("../policy/suggest.ts"),
    import("yaml"),
  ]);
  const { sightings, since, gaps } = await withStore(command, (store) =>
    surveyTraffic(command, new CompiledMesh(store), options.namespaces),
  );
  const items = suggestPolicy(sightings);
  const heading =
    items.length > 0
      ? `# From the traffic seen since ${since}, or longer. Read it before you apply it.\n`
      : "# No traffic has been seen.\n";
  // Kubernetes reads YAML 1.1, where a name such as `on` needs quotes.
  const documents = items.map((item) =>
    stringify(item, { version: "1.1", aliasDuplicateObjects: false, lineWidth: 0 }),
  );
  print(options, { apiVersion: "v1", kind: "List", items }, `${heading}${documents.join("---\n")}`.trimEnd());

  for (const { source, destination, port, lastSeen } of sightings.filter(({ plaintext }) => plaintext)) {
    console.error(
      `note: ${source} has no sidecar, and last called ${destination} on port ${port} at ${lastSeen}; it relies on onboarding`,
    );
  }
  for (const gap of gaps) console.error(`warning: ${gap}, so the policy may allow too little`);
  if (gaps.length > 0) process.exitCode = 1;
}
