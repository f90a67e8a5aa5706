// The cases that every outside TLS implementation is put through, and the means to run one.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { nativeProvider } from "../../../shared/crypto/native.ts";
import type { CryptoProvider } from "../../../shared/crypto/provider.ts";
import { GROUPS, type GroupName, SCHEMES, SUITES } from "../../../shared/tls/registry.ts";
import { ca, SERVER_NAME } from "../../../shared/tls/testing/pair.ts";
import type { CommonOptions, ConnectionState } from "../../../shared/tls/types.ts";
import { GiveUp, waitFor } from "../../local/testing/wait.ts";
import { peer } from "../../peers/path.ts";

const issuer = ca.intermediate();

function identity(keyType: "ecdsa-p256" | "ecdsa-p384" | "ecdsa-p521" | "ed25519" | "rsa-2048") {
  const { cert, key } = issuer.leaf({ keyType, dnsNames: [SERVER_NAME], ipAddresses: ["127.0.0.1"] });
  return { cert, key, ca: ca.cert };
}

export const IDENTITIES = {
  p256: identity("ecdsa-p256"),
  p384: identity("ecdsa-p384"),
  p521: identity("ecdsa-p521"),
  ed25519: identity("ed25519"),
  rsa: identity("rsa-2048"),
};
export type Identity = typeof IDENTITIES.p256;

export interface Case {
  name: string;
  /** Both sides'. */
  files: Identity;
  /** Ours. The peer allows all that it can, so our side decides. */
  options: Partial<CommonOptions>;
  state: Partial<ConnectionState>;
}

/** Every suite, every signature scheme, and every group but those that the peer lacks. */
export function casesWithout(...lacking: GroupName[]): Case[] {
  const files = IDENTITIES.p256;
  const groups = GROUPS.filter(({ name }) => !lacking.includes(name));
  return [
    ...SUITES.map(({ name }) => ({ name, files, options: { suites: [name] }, state: { suite: name } })),
    ...groups.map(({ name }) => ({ name, files, options: { groups: [name] }, state: { group: name } })),
    ...SCHEMES.map(({ name, keyType }) => ({
      name,
      files: IDENTITIES[keyType],
      options: { signatureSchemes: [name] },
      state: {},
    })),
  ];
}

/** A provider that counts traffic keys, which shows whether a peer really sent a KeyUpdate. */
export function countingKeys(): CryptoProvider & { keys: number } {
  return {
    ...nativeProvider,
    keys: 0,
    aead(name, key, iv) {
      this.keys++;
      return nativeProvider.aead(name, key, iv);
    },
  };
}

/** A folder with cert.pem, key.pem and ca.pem, which lasts as long as the test. */
export function folderWith({ cert, key, ca: root }: Identity): string {
  const dir = mkdtempSync(join(tmpdir(), "postern-tls-"));
  onTestFinished(() => rmSync(dir, { recursive: true }));
  for (const [name, pem] of Object.entries({ cert, key, ca: root })) writeFileSync(join(dir, `${name}.pem`), pem);
  return dir;
}

/** Runs a command, whose words have no spaces in them, until it ends or the test does. */
export function run(command: string, cwd: string) {
  const [program, ...args] = command.split(" ");
  const child = spawn(peer(program!), args, { cwd, env: { PATH: process.env.PATH } });
  let output = "";
  for (const stream of [child.stdout, child.stderr]) stream.on("data", (chunk) => (output += chunk));
  // A program that has no use for its input may be gone before we have written it.
  child.stdin.on("error", () => {});
  const closed = once(child, "close");
  onTestFinished(() => void child.kill("SIGKILL"));
  return {
    stdin: child.stdin,
    printed: (text: string) =>
      waitFor(`${program} to print ${text}`, () => {
        if (!output.includes(text) && child.stdout.closed && child.stderr.closed) throw new GiveUp(output);
        return output.includes(text);
      }),
    async ended() {
      const [status] = await closed;
      return { status, output };
    },
  };
}

export const OPENSSL_FILES = "-cert cert.pem -cert_chain cert.pem -key key.pem -CAfile ca.pem -verify_return_error";
export const GNUTLS_FILES = "--x509certfile cert.pem --x509keyfile key.pem --x509cafile ca.pem";
