import { Argument, type Command, Option } from "commander";
import { address, list, withCache, withIssuer, withOrder } from "../certificates/options.ts";
import { withOutput } from "../cluster/options.ts";

const REASONS = ["unspecified", "keyCompromise", "affiliationChanged", "superseded", "cessationOfOperation"];

const actions = (): Promise<typeof import("../certificates/actions.ts")> => import("../certificates/actions.ts");

export function register(program: Command): void {
  const cert = program.command("cert").description("get and keep servers' certificates, from ACME or any issuer");

  withRenewal(cert.command("obtain"))
    .description("get a certificate, unless the cache has a good one")
    .option("-d, --domain <domain>", "a domain, wildcard or IP address; can be repeated", list)
    .addOption(
      new Option("--csr <file>", "sign this request instead, and print the chain").conflicts(["domain", "keyType"]),
    )
    .action(async (flags) => (await actions()).obtain(flags));

  withRenewal(cert.command("renew"))
    .description("renew the issuer's certificates that are due")
    .argument("[domains...]", "only these")
    .action(async (domains, flags) => (await actions()).renew(domains, flags));

  withIssuer(cert.command("revoke"))
    .description("revoke a certificate, and take it out of use")
    .argument("[domain]", "a certificate in the cache")
    .option("--cert <file>", "a certificate in a file")
    .addOption(new Option("--reason <reason>", "what the CA is told").choices(REASONS).default("unspecified"))
    .action(async (domain, flags) => (await actions()).revoke(domain, flags));

  withOutput(withCache(cert.command("list")))
    .description("list the certificates in the cache")
    .action(async (flags) => (await import("../certificates/list.ts")).listCertificates(flags));

  withIssuer(cert.command("account"))
    .description("show the ACME account, give it a new key, or close it for good")
    .addArgument(new Argument("<action>").choices(["show", "change-key", "deactivate"]))
    .action(async (action, flags) => (await actions()).account(action, flags));
}

function withRenewal(command: Command): Command {
  const viaEdge = new Option("--via-edge", "let a running edge with the same cache answer the challenge");
  return withOrder(command)
    .option("--http-listen <address>", "where to answer http-01 (default: :80)", address)
    .option("--tls-listen <address>", "where to answer tls-alpn-01 (default: :443)", address)
    .addOption(viaEdge.conflicts(["httpListen", "tlsListen"]))
    .option("--force", "even if it is not due");
}
