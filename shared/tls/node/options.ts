// From node:tls's options to the engine's.
import { createPrivateKey } from "node:crypto";
import { readFileSync } from "node:fs";
import { nativeProvider } from "../../crypto/native.ts";
import type { Certificate } from "../../pki/certificate.ts";
import { PkiError } from "../../pki/errors.ts";
import { type FileContent, readCertificates, readPrivateKey } from "../../pki/files.ts";
import { toLatin1 } from "../../pki/latin1.ts";
import { TrustBundle } from "../../pki/trust.ts";
import { loadCertificate } from "../certificates.ts";
import { readProtocols } from "../messages/extensions.ts";
import { encode, Reader, vector } from "../messages/wire.ts";
import { GROUPS, type GroupName, SUITES, type SuiteName } from "../registry.ts";
import type { CertifiedKey, CommonOptions } from "../types.ts";

type Files = FileContent | readonly FileContent[];
type Key = FileContent | { pem: FileContent; passphrase?: string };

export interface SecureContextOptions {
  /** One key for each chain in `cert`. */
  key?: FileContent | readonly Key[];
  /** For keys in encrypted PEM. */
  passphrase?: string;
  cert?: Files;
  /** Node's own roots by default. */
  ca?: Files;
  /** Names joined by colons. Those for older versions of TLS are passed over. */
  ciphers?: string;
  ecdhCurve?: string;
  ALPNProtocols?: readonly (string | Uint8Array)[] | Uint8Array;
}

export interface SocketOptions extends SecureContextOptions {
  /** True by default. With false, a peer that fails verification connects, and `authorized` says so. */
  rejectUnauthorized?: boolean;
  /** In milliseconds; 120,000 by default. */
  handshakeTimeout?: number;
  allowHalfOpen?: boolean;
  /** Makes an end without close_notify an error. By default it ends the stream and sets `truncated`. */
  requireCloseNotify?: boolean;
}

/** Ignoring one of these would leave a connection less safe than its user believes. */
const REFUSED = {
  pfx: "convert it to PEM, and give key and cert",
  crl: "check revocation in tls.verifyPeer",
  SNICallback: "use tls.getCertificate",
  ALPNCallback: "use tls.selectAlpn",
  sigalgs: "use tls.signatureSchemes",
  secureContext: "give key, cert and ca, or tls.certificates and tls.roots",
  secureProtocol: "only TLS 1.3 is spoken",
  sessionTimeout: "sessions last 7 days; to end them sooner, change the keys of tls.tickets",
  pskCallback: "external pre-shared keys are not implemented",
};

export function engineOptions(options: SecureContextOptions): CommonOptions {
  const given = options as Record<string, unknown>;
  for (const [name, advice] of Object.entries(REFUSED)) {
    if (given[name]) throw new TypeError(`the ${name} option is not supported: ${advice}`);
  }
  if (given.maxVersion && given.maxVersion !== "TLSv1.3") throw new TypeError("maxVersion must be TLSv1.3");
  const { ca, ciphers, ecdhCurve, ALPNProtocols } = options;
  return {
    provider: nativeProvider,
    certificates: certificatesOf(options),
    // An empty `ca` is an error: falling back would trust every public CA in place of one's own.
    roots: ca != null ? new TrustBundle([ca].flat().flatMap(readCertificates), nativeProvider) : nodeRoots,
    suites: ciphers ? suitesOf(ciphers) : undefined,
    groups: ecdhCurve && ecdhCurve !== "auto" ? ecdhCurve.split(":").map(groupOf) : undefined,
    alpn: ALPNProtocols && protocolsOf(ALPNProtocols),
  };
}

function certificatesOf({ cert = [], key = [], passphrase }: SecureContextOptions): CertifiedKey[] {
  const chains = [cert].flat().filter(Boolean);
  const keys = [key]
    .flat()
    .filter(Boolean)
    .map((each) => decrypted(each, passphrase));
  if (chains.length !== keys.length) throw new TypeError("give as many keys in key as there are chains in cert");
  // As in node:tls, the two lists need not be in the same order.
  return chains.map((chain) => {
    let mismatch: unknown;
    for (const candidate of keys) {
      try {
        return loadCertificate(nativeProvider, { cert: chain, key: candidate });
      } catch (error) {
        if (!(error instanceof PkiError && error.code === "KEY_MISMATCH")) throw error;
        mismatch = error;
      }
    }
    throw mismatch;
  });
}

function decrypted(key: Key, passphrase: string | undefined): FileContent {
  if (typeof key === "object" && "pem" in key) return decrypted(key.pem, key.passphrase ?? passphrase);
  if (passphrase === undefined) return key;
  try {
    return readPrivateKey(key).pkcs8;
  } catch (error) {
    if (!(error instanceof PkiError && error.code === "KEY_ENCRYPTED")) throw error;
  }
  try {
    return createPrivateKey({ key: Buffer.from(key), passphrase }).export({ type: "pkcs8", format: "der" });
  } catch {
    throw new PkiError("KEY_ENCRYPTED", "the passphrase does not decrypt the private key");
  }
}

let nodeBundle: TrustBundle | undefined;

/** Read when first needed, since most users of this adapter bring their own roots. */
const nodeRoots: Pick<TrustBundle, "verify"> = {
  verify(chain, options) {
    nodeBundle ??= new TrustBundle(readNodeRoots(), nativeProvider);
    return nodeBundle.verify(chain, options);
  },
};

function readNodeRoots(): Certificate[] {
  const tls = process.getBuiltinModule("node:tls");
  if (tls.getCACertificates) return tls.getCACertificates().flatMap((pem) => orNone(() => readCertificates(pem)));
  // Before Node 22.15, nothing lists the extra roots.
  const extra = process.env.NODE_EXTRA_CA_CERTS;
  return [
    ...tls.rootCertificates.flatMap((pem) => orNone(() => readCertificates(pem))),
    ...(extra ? orNone(() => readCertificates(readFileSync(extra))) : []),
  ];
}

/** One odd root in the system's store must not take the others with it. */
function orNone(read: () => Certificate[]): Certificate[] {
  try {
    return read();
  } catch {
    return [];
  }
}

function suitesOf(ciphers: string): SuiteName[] {
  const words = ciphers.split(/[:, ]/);
  const named = words.filter((word) => word.startsWith("TLS_"));
  const all = SUITES.map(({ name }) => name);
  const isAllowed = (name: string): name is SuiteName => all.includes(name as SuiteName) && !words.includes(`!${name}`);
  const suites = (named.length > 0 ? named : all).filter(isAllowed);
  if (suites.length === 0) throw new TypeError(`ciphers allows none of ${all.join(", ")}`);
  return suites;
}

const CURVE_ALIASES = new Map([
  ["PRIME256V1", "P-256"],
  ["SECP256R1", "P-256"],
  ["SECP384R1", "P-384"],
  ["SECP521R1", "P-521"],
]);

function groupOf(curve: string): GroupName {
  const wanted = CURVE_ALIASES.get(curve.toUpperCase()) ?? curve.toUpperCase();
  const group = GROUPS.find(({ name }) => name === wanted);
  if (group) return group.name;
  throw new TypeError(`ecdhCurve has ${JSON.stringify(curve)}; use ${GROUPS.map(({ name }) => name).join(", ")}`);
}

function protocolsOf(protocols: NonNullable<SecureContextOptions["ALPNProtocols"]>): string[] {
  if (!ArrayBuffer.isView(protocols))
    return protocols.map((name) => (typeof name === "string" ? name : toLatin1(name)));
  try {
    return Reader.whole(encode(vector(2, protocols)), "ALPNProtocols", readProtocols);
  } catch {
    throw new TypeError("ALPNProtocols as bytes must be names, each behind its length");
  }
}
