import { execFile } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect } from "vitest";
import { type Certificate, CertificateManager, certificatesToPem, type Issuer } from "../../../shared/pki/index.ts";
import { peer } from "../../peers/path.ts";

export const NAMES = { commonName: "api.shop.td", dnsNames: ["api.shop.td"], uris: ["spiffe://td/api/shop"] };

/** Gets a certificate as a sidecar does, and has OpenSSL verify it against the issuer's roots. */
export async function obtain(issuer: Issuer, lifetimeMs = 600_000, names: object = NAMES) {
  const manager = new CertificateManager({ issuer });
  const credential = await manager.issue("test", { names, lifetimeMs }).finally(() => manager.close());
  const roots = await issuer.roots();
  expect(await opensslVerify(roots, credential.chain, "-partial_chain")).toBe("OK");
  return { ...credential, leaf: credential.chain[0]!, roots };
}

/** `OK`, or what the program says against the chain as a TLS server's. */
export async function opensslVerify(roots: readonly Certificate[], chain: readonly Certificate[], ...flags: string[]) {
  const cwd = mkdtempSync(join(tmpdir(), "postern-verify-"));
  writeFileSync(join(cwd, "roots.pem"), certificatesToPem(roots));
  writeFileSync(join(cwd, "chain.pem"), certificatesToPem(chain));
  const trust = ["-trusted", "roots.pem", "-untrusted", "chain.pem"];
  return new Promise<string>((resolve) => {
    execFile(peer("openssl"), ["verify", "-purpose", "sslserver", ...trust, ...flags, "chain.pem"], { cwd }, (error) =>
      resolve(error?.message ?? "OK"),
    );
  }).finally(() => rmSync(cwd, { recursive: true }));
}
