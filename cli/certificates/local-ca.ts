// A CA for development, kept in the cache. Trusting it is left to the user.
import { randomBytes } from "node:crypto";
import { fingerprint } from "../../shared/pki/certificate.ts";
import { PkiError } from "../../shared/pki/errors.ts";
import { certificatesToPem, privateKeyToPem } from "../../shared/pki/files.ts";
import type { Issuer } from "../../shared/pki/issuer.ts";
import { createRoot, createTresorIssuer } from "../../shared/pki/issuers/tresor.ts";
import { type KeyPair, readKeyPair } from "../../shared/pki/keys.ts";
import { type CertificateCache, getOrAdd } from "../../shared/pki/on-demand/cache.ts";
import { DirectoryCache } from "../../shared/pki/on-demand/directory-cache.ts";
import { locate } from "./cache.ts";

const KEY_FILE = "_local-ca.key";
const ROOT_FILE = "local-ca.crt";

export async function openLocalCa(cache: CertificateCache): Promise<Issuer> {
  const pem = await getOrAdd(cache, KEY_FILE, async () => {
    const { chain, key } = await createRoot({ commonName: `Postern development CA ${randomBytes(4).toString("hex")}` });
    return privateKeyToPem(key) + certificatesToPem(chain);
  });
  let root: KeyPair;
  try {
    root = readKeyPair(pem, pem);
  } catch {
    throw new PkiError("CACHE_DAMAGED", `${locate(cache, KEY_FILE)} is damaged; restore it, or delete it for a new CA`);
  }
  const certificate = certificatesToPem(root.chain);
  if ((await cache.get(ROOT_FILE)) !== certificate) await cache.put(ROOT_FILE, certificate);
  // Named after its root, so that certificates from an earlier CA are seen to be another issuer's.
  return { ...createTresorIssuer(root), name: `development CA ${fingerprint(root.chain[0]!).slice(0, 8)}` };
}

export function trustInstructions(cache: CertificateCache): string {
  const file = cache instanceof DirectoryCache ? shellWord(cache.pathOf(ROOT_FILE)) : ROOT_FILE;
  return `Certificates come from a development CA, whose root is ${locate(cache, ROOT_FILE)}.
Postern changes no trust store and no hosts file. To trust it:

  curl     curl --cacert ${file} --resolve DOMAIN:PORT:127.0.0.1 https://DOMAIN:PORT/
  Node     export NODE_EXTRA_CA_CERTS=${file}
  Debian   sudo install -m 644 ${file} /usr/local/share/ca-certificates/postern.crt && sudo update-ca-certificates
  macOS    security add-trusted-cert ${file}

Whoever can read the cache can pose as any site to a machine that trusts this root.
`;
}

function shellWord(text: string): string {
  return /^[\w./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}
