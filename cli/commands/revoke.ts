import type { Command } from "commander";
import { print, withOutput } from "../cluster/options.ts";
import { withStore, withStoreOptions } from "../store.ts";

export function register(program: Command): void {
  withOutput(withStoreOptions(program.command("revoke")))
    .description("have every proxy refuse a certificate, a pod or an identity, and close its connections")
    .option("--serial <hex>", "one certificate; its holder gets another")
    .option("--pod <namespace/name>", "every certificate of a pod or Workload; it gets no more")
    .option("--identity <identity>", "a service account, as namespace/name or a SPIFFE ID; it gets no more")
    .option("--reason <text>", "why, for whoever lists the Revocations")
    .option("--force", "with --pod: revoke a name that no pod and no issued certificate has")
    .option("--undo", "lift the revocation instead")
    .action(async (options, command: Command) => {
      const { describeTarget } = await import("../../shared/api/revocation.ts");
      const { checkPodIsKnown, revoke, specOf, undoRevocation } = await import("../roots/revoke.ts");
      const spec = specOf(options);
      const target = describeTarget(spec);
      await withStore(command, async (store) => {
        if (options.undo) {
          const deleted = await undoRevocation(store, spec);
          return print(options, { target, deleted }, `The revocation of ${target} is lifted.`);
        }
        if (!options.force) await checkPodIsKnown(store, spec);
        const { name, certificates } = await revoke(store, spec);
        const held =
          certificates === 0 ? "No proxy holds such a certificate now." : `Certificates in use: ${certificates}.`;
        print(options, { target, name, certificates }, `Revoked ${target} (Revocation ${name}). ${held}`);
      });
    });
}
