import { type Command, InvalidArgumentError, Option } from "commander";
import type { Address } from "../../sidecar/net/address.ts";
import type { EdgeFlags } from "../certificates/edge.ts";
import { address, list, port, timeout, withOrder } from "../certificates/options.ts";

export function register(program: Command): void {
  const files = new Option("--cert <file>", "serve this chain in place of an issuer's, and follow its changes");
  const drain = new Option("--drain-timeout <duration>", "how long open connections get after SIGINT or SIGTERM");
  const command = program
    .command("edge")
    .description("end TLS in front of an app, with certificates that renew themselves")
    .requiredOption("--listen <address>", "where to accept TLS: HOST:PORT, or :PORT for every address", address)
    .option("--target <address>", "the app, which is spoken to in plaintext", target)
    .option("--domain <domain>", "a name to serve from --target; can be repeated", list)
    .option("--route <domain=address>", "a name with an app of its own; can be repeated", route)
    .option("--http-listen <address>", "where to redirect HTTP to HTTPS, and answer http-01", address)
    .option("--no-redirect", "answer only challenges there")
    .option("--https-port <port>", "the port to redirect to (default: that of --listen)", port)
    .option("--alpn <protocols>", "what the app speaks, the preferred first (default: http/1.1)", list)
    .option("--proxy-protocol", "tell the app each client's address, by PROXY protocol version 1")
    .addOption(drain.argParser(timeout).default(10_000, "10s"))
    .addOption(files.conflicts(["issuer", "issuerFile", "acmeDirectory", "keyType", "lifetime", "renewBefore"]))
    .option("--key <file>", "the key of --cert (default: in the same file)")
    .addOption(new Option("--meshed-pod <namespace/name>").hideHelp());
  withOrder(command).action(async (flags: EdgeFlags) => {
    await (await import("../certificates/edge.ts")).runEdge(flags);
    process.exit(0);
  });
}

function target(value: string): Address {
  const { host, port } = address(value);
  return { host: host === "::" ? "127.0.0.1" : host, port };
}

function route(value: string, earlier: [string, Address][] = []): [string, Address][] {
  const [, domain, to] = /^([^=]+)=(.+)$/.exec(value) ?? [];
  if (!domain || !to) throw new InvalidArgumentError("Give DOMAIN=HOST:PORT.");
  return [...earlier, [domain, target(to)]];
}
