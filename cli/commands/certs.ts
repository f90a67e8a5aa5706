import type { Command } from "commander";
import { print, table, withOutput } from "../cluster/options.ts";
import type { IssuedCertificate } from "../roots/certificates.ts";
import { withStore, withStoreOptions } from "../store.ts";

export function register(program: Command): void {
  withOutput(withStoreOptions(program.command("certs")))
    .description("list the certificates that proxies hold")
    .option("-n, --namespace <namespace>", "only those of this namespace")
    .action(async (options, command: Command) => {
      const { listCertificates } = await import("../roots/certificates.ts");
      const all = await withStore(command, listCertificates);
      const certificates = all.filter(({ namespace }) => namespace === (options.namespace ?? namespace));
      const heading = ["POD", "IDENTITY", "PURPOSE", "SERIAL", "ROOT", "EXPIRES", "STATUS"];
      print(options, certificates, table(heading, certificates.map(rowOf)));
    });
}

function rowOf(certificate: IssuedCertificate): string[] {
  const { namespace, pod, identity, purpose, serial, root, notAfter, revoked, trusted, gone } = certificate;
  const status = revoked ? "revoked" : !trusted ? "untrusted" : gone ? "pod ended" : "valid";
  return [`${namespace}/${pod}`, identity, purpose, serial, root, notAfter, status];
}
