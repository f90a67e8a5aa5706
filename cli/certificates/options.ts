// The flags that `postern cert` and `postern edge` have in common. Light, since every command loads it.
import { type Command, InvalidArgumentError, Option } from "commander";
import type { ChallengeType } from "../../shared/acme/challenge.ts";
import { parseDuration } from "../../shared/duration.ts";
import { KEY_TYPES, type KeyType } from "../../shared/pki/key-types.ts";
import type { Address } from "../../sidecar/net/address.ts";

export interface CacheFlags {
  cache?: string;
  cacheSecret?: string;
}

export interface IssuerFlags extends CacheFlags {
  issuer?: "acme" | "local";
  issuerFile?: string;
  acmeDirectory?: string;
  acmeCa?: string;
  acceptTos?: boolean;
  email?: string[];
  acmeEabKid?: string;
  acmeEabKeyFile?: string;
}

export interface OrderFlags extends IssuerFlags {
  challenge?: ChallengeType[];
  dnsScript?: string;
  dnsResolver?: string[];
  dnsWait?: number;
  preferredChain?: string;
  acmeProfile?: string;
  keyType?: KeyType;
  lifetime?: number;
  renewBefore?: number;
  timeout?: number;
}

export const EAB_KEY_VARIABLE = "POSTERN_ACME_EAB_KEY";
const CHALLENGES: readonly ChallengeType[] = ["http-01", "tls-alpn-01", "dns-01"];
const DAY_MS = 24 * 3_600_000;

export function withCache(command: Command): Command {
  const secret = new Option("--cache-secret <namespace/name>", "keep them in a Kubernetes Secret instead");
  return command
    .option("--cache <dir>", "where certificates and keys are kept (default: ~/.local/state/postern/certificates)")
    .addOption(secret.conflicts("cache"));
}

export function withIssuer(command: Command): Command {
  const file = new Option("--issuer-file <file>", "any other issuer: a MeshRootCertificate and its Secrets");
  return withCache(command)
    .addOption(new Option("--issuer <kind>", "an ACME CA, or a development CA").choices(["acme", "local"]))
    .addOption(file.conflicts(["issuer", "acmeDirectory"]))
    .option("--acme-directory <url>", "the ACME CA's directory")
    .option("--acme-ca <file>", "the CA of the directory's https certificate")
    .option("--accept-tos", "agree to the ACME CA's terms of service")
    .option("--email <address>", "a contact for the ACME account; can be repeated", list)
    .option("--acme-eab-kid <id>", "the key ID of an external account")
    .option("--acme-eab-key-file <file>", `its HMAC key (default: $${EAB_KEY_VARIABLE})`);
}

export function withOrder(command: Command): Command {
  return withIssuer(command)
    .option("--challenge <type>", `${CHALLENGES.join(", ")}; can be repeated, the preferred first`, challenges)
    .option("--dns-script <program>", "for dns-01: run with present|cleanup, the record's name, and its value")
    .option("--dns-resolver <address>", "a DNS server that must show the record; can be repeated", list)
    .option("--dns-wait <duration>", "how long to wait for the record; 0 skips the check (default: 2m)", duration)
    .option("--preferred-chain <name>", "the common name of the root to chain to")
    .option("--acme-profile <name>", "a certificate profile that the ACME CA offers")
    .addOption(new Option("--key-type <type>", "the certificate's key (default: ecdsa-p256)").choices(KEY_TYPES))
    .option("--lifetime <duration>", "what to ask of an issuer other than ACME (default: 30d)", duration)
    .option("--renew-before <duration>", "renew at the latest this long before the end", duration)
    .option("--timeout <duration>", "for getting one certificate (default: 5m)", timeout);
}

/** Takes both `--flag a --flag b` and `--flag a,b`. */
export function list(value: string, earlier: string[] = []): string[] {
  return [...earlier, ...value.split(",").map((each) => each.trim())];
}

function challenges(value: string, earlier?: string[]): string[] {
  const all = list(value, earlier);
  if (all.every((type) => CHALLENGES.includes(type as ChallengeType))) return [...new Set(all)];
  throw new InvalidArgumentError(`Choose from ${CHALLENGES.join(", ")}.`);
}

function duration(value: string): number {
  const ms = /^\d{1,5}d$/.test(value) ? Number.parseInt(value, 10) * DAY_MS : parseDuration(value);
  if (ms === undefined) throw new InvalidArgumentError("Give a duration such as 90s, 12h or 30d.");
  return ms;
}

/** A duration that a timer can hold. */
export function timeout(value: string): number {
  const ms = duration(value);
  if (ms > DAY_MS) throw new InvalidArgumentError("Give at most 24h.");
  return ms;
}

export function port(value: string): number {
  if (/^\d{1,5}$/.test(value) && Number(value) >= 1 && Number(value) <= 65535) return Number(value);
  throw new InvalidArgumentError("Give a port from 1 to 65535.");
}

/** A port alone is on 127.0.0.1, and `:port` is on every address. */
export function address(value: string): Address {
  const match = /^(?:(\[[\da-f:.]+\]|[\w.-]*):)?(\d+)$/i.exec(value);
  if (!match) throw new InvalidArgumentError("Give HOST:PORT, :PORT for every address, or PORT for 127.0.0.1.");
  const [, host = "127.0.0.1", digits] = match;
  return { host: host.replace(/^\[(.*)\]$/, "$1") || "::", port: port(digits!) };
}
