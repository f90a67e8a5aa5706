// CAs and leaves for tests, made synchronously, and as wrong as a test needs them to be.
import { constants, createHash, generateKeyPairSync, randomBytes, sign } from "node:crypto";
import { encodeSignatureAlgorithm, type HashName, hashFor } from "../algorithms.ts";
import { type Certificate, parseCertificate } from "../certificate.ts";
import { encodeAltNames, type Names, readCsr } from "../csr.ts";
import { constructed, Tag } from "../der.ts";
import { bitString, encode, integer, oid, sequence, text } from "../der-writer.ts";
import { KeyUsage, NameForm } from "../extensions.ts";
import { certificatesToPem, privateKeyToPem, readPrivateKey } from "../files.ts";
import { parseIp } from "../ip.ts";
import type { Issuer } from "../issuer.ts";
import type { KeyType, PrivateKey, PublicKey } from "../key-types.ts";
import { publicKeyOf, toKeyObject } from "../keys.ts";
import { Oid } from "../oids.ts";

export interface Subtrees {
  dns?: string[];
  uri?: string[];
  /** An address and its mask. */
  ip?: [string, string][];
}

export interface CertificateOptions extends Names {
  keyType?: KeyType | "rsa-1024";
  /** Reuses a key. RSA keys are slow to make. */
  privateKey?: PrivateKey;
  /** An hour ago and in a day (a CA: in a year), by default. */
  notBefore?: number;
  notAfter?: number;
  /** How the issuer signs this certificate. */
  hash?: HashName;
  pss?: boolean;
  isCa?: boolean;
  maxPathLength?: number;
  /** `null` leaves the extension out. */
  keyUsage?: (keyof typeof KeyUsage)[] | null;
  usages?: ("server" | "client")[] | null;
  permitted?: Subtrees;
  excluded?: Subtrees;
  keyIds?: boolean;
  extensions?: { oid: string; critical?: boolean; value: Uint8Array }[];
}

export interface TestCertificate {
  /** PEM: the certificate and its intermediates, as node:tls takes them. */
  cert: string;
  /** PEM. */
  key: string;
  certificate: Certificate;
  chain: Certificate[];
  privateKey: PrivateKey;
}

export interface TestCa extends TestCertificate {
  root: Certificate;
  leaf(options?: CertificateOptions): TestCertificate;
  intermediate(options?: CertificateOptions): TestCa;
  /** Certifies a key that is held elsewhere. */
  certify(publicKey: PublicKey, options?: CertificateOptions): Certificate[];
  /** Signs whatever it is asked to. */
  issuer(now?: () => number): Issuer;
}

const HOUR = 3_600_000;

export function makeKey(type: CertificateOptions["keyType"] = "ecdsa-p256"): PrivateKey {
  const size = type.replace(/^\D+/, "");
  const { privateKey } =
    type === "ed25519"
      ? generateKeyPairSync("ed25519")
      : type.startsWith("rsa")
        ? generateKeyPairSync("rsa", { modulusLength: Number(size) })
        : generateKeyPairSync("ec", { namedCurve: `P-${size}` });
  return readPrivateKey(privateKey.export({ type: "pkcs8", format: "pem" }));
}

export function makeCa(options: CertificateOptions = {}): TestCa {
  const key = options.privateKey ?? makeKey(options.keyType);
  const root = build(publicKeyOf(key), asCa(options), key, undefined);
  return toCa([root], key, root);
}

export function makeSelfSigned(options: CertificateOptions = {}): TestCertificate {
  const key = options.privateKey ?? makeKey(options.keyType);
  return bundle([build(publicKeyOf(key), options, key, undefined)], key);
}

function asCa(options: CertificateOptions): CertificateOptions {
  const commonName = `Test CA ${randomBytes(4).toString("hex")}`;
  const notAfter = Date.now() + 365 * 24 * HOUR;
  return { commonName, notAfter, isCa: true, keyUsage: ["keyCertSign", "crlSign"], usages: null, ...options };
}

function bundle(chain: Certificate[], privateKey: PrivateKey): TestCertificate {
  return {
    cert: certificatesToPem(chain),
    key: privateKeyToPem(privateKey),
    certificate: chain[0]!,
    chain,
    privateKey,
  };
}

function toCa(chain: Certificate[], key: PrivateKey, root: Certificate): TestCa {
  const certify = (publicKey: PublicKey, options: CertificateOptions = {}) => [
    build(publicKey, options, key, chain[0]),
    ...chain.filter((certificate) => certificate !== root),
  ];
  const leaf = (options: CertificateOptions = {}) => {
    const leafKey = options.privateKey ?? makeKey(options.keyType);
    return bundle(certify(publicKeyOf(leafKey), options), leafKey);
  };
  return {
    ...bundle(chain, key),
    root,
    certify,
    leaf,
    intermediate(options = {}) {
      const made = leaf(asCa(options));
      return toCa(made.chain, made.privateKey, root);
    },
    issuer: (now = () => Date.now()) => ({
      name: "the test CA",
      roots: async () => [root],
      async issue({ csr, lifetimeMs }) {
        const { publicKey, commonName, dnsNames, uris, ipAddresses } = readCsr(csr);
        const validity = { notBefore: now() - 60_000, notAfter: Math.min(now() + lifetimeMs, chain[0]!.notAfter) };
        return certify(publicKey, { commonName, dnsNames, uris, ipAddresses, ...validity });
      },
    }),
  };
}

function build(subjectKey: PublicKey, options: CertificateOptions, key: PrivateKey, issuer?: Certificate): Certificate {
  const { notBefore = Date.now() - HOUR, notAfter = Date.now() + 24 * HOUR, hash = hashFor(key.algorithm) } = options;
  const commonName = options.commonName ?? options.dnsNames?.[0]?.slice(0, 64) ?? "test";
  const subject = sequence(encode(Tag.set, sequence(oid(Oid.commonName), text(Tag.utf8String, commonName))));
  const algorithm = options.pss ? pssIdentifier(hash) : encodeSignatureAlgorithm(key.algorithm, hash);
  const body = sequence(
    encode(constructed(0), integer(2)),
    integer(randomBytes(16)),
    algorithm,
    issuer?.subject.der ?? subject,
    sequence(time(notBefore), time(notAfter)),
    subject,
    subjectKey.spki,
    encode(constructed(3), sequence(...extensions(options, subjectKey, issuer?.publicKey ?? subjectKey))),
  );
  const pss = options.pss && { padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: constants.RSA_PSS_SALTLEN_DIGEST };
  const signature = sign(key.algorithm === "ed25519" ? null : hash, body, { key: toKeyObject(key), ...pss });
  return parseCertificate(sequence(body, algorithm, bitString(signature)));
}

const TRUE = encode(Tag.boolean, Uint8Array.of(0xff));

function extensions(options: CertificateOptions, subjectKey: PublicKey, issuerKey: PublicKey): Uint8Array[] {
  const { isCa, maxPathLength, permitted, excluded, keyIds = true } = options;
  const { keyUsage = ["digitalSignature"], usages = ["server", "client"] } = options;
  const list: Uint8Array[] = [];
  const add = (id: string, critical: boolean | undefined, value: Uint8Array) =>
    list.push(sequence(oid(id), ...(critical ? [TRUE] : []), encode(Tag.octetString, value)));
  const keyId = ({ bytes }: PublicKey) => createHash("sha1").update(bytes).digest();

  const pathLength = maxPathLength === undefined ? [] : [integer(maxPathLength)];
  add(Oid.basicConstraints, true, sequence(...(isCa ? [TRUE] : []), ...pathLength));
  if (keyUsage) {
    const bits = keyUsage.reduce((all, usage) => all | KeyUsage[usage], 0);
    add(Oid.keyUsage, true, encode(Tag.bitString, Uint8Array.of(31 - Math.clz32(bits & -bits), bits)));
  }
  if (usages) add(Oid.extendedKeyUsage, false, sequence(...usages.map((usage) => oid(Oid[`${usage}Auth`]))));
  const altNames = encodeAltNames(options);
  if (altNames) add(Oid.subjectAltName, false, altNames);
  if (permitted || excluded)
    add(Oid.nameConstraints, true, sequence(...subtrees(0, permitted), ...subtrees(1, excluded)));
  if (keyIds) {
    add(Oid.subjectKeyIdentifier, false, encode(Tag.octetString, keyId(subjectKey)));
    add(Oid.authorityKeyIdentifier, false, sequence(encode(0x80, keyId(issuerKey))));
  }
  for (const extension of options.extensions ?? []) add(extension.oid, extension.critical, extension.value);
  return list;
}

function subtrees(field: number, trees: Subtrees | undefined): Uint8Array[] {
  if (!trees) return [];
  const bases = [
    ...(trees.dns ?? []).map((name) => text(NameForm.dns, name)),
    ...(trees.uri ?? []).map((name) => text(NameForm.uri, name)),
    ...(trees.ip ?? []).map(([address, mask]) => encode(NameForm.ip, parseIp(address)!, parseIp(mask)!)),
  ];
  return [encode(constructed(field), ...bases.map((base) => sequence(base)))];
}

function time(at: number): Uint8Array {
  const digits = new Date(at).toISOString().replace(/[-:T]|\.\d+/g, "");
  return digits < "2050" ? text(Tag.utcTime, digits.slice(2)) : text(Tag.generalizedTime, digits);
}

function pssIdentifier(hash: HashName): Uint8Array {
  const number = ["sha256", "sha384", "sha512"].indexOf(hash) + 1;
  const hashId = sequence(oid(`2.16.840.1.101.3.4.2.${number}`), encode(Tag.null));
  const fields = [hashId, sequence(oid(Oid.mgf1), hashId), integer(Number(hash.slice(3)) / 8)];
  return sequence(oid(Oid.rsaPss), sequence(...fields.map((field, n) => encode(constructed(n), field))));
}
