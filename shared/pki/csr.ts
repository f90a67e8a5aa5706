// Certificate signing requests (PKCS#10, RFC 2986).
import { keyFault, parsePublicKey } from "./algorithms.ts";
import { parseSigned } from "./certificate.ts";
import { constructed, DerError, DerReader, Tag } from "./der.ts";
import { encode, integer, oid, sequence, text } from "./der-writer.ts";
import { type DistinguishedName, parseName } from "./distinguished-name.ts";
import { PkiError, quote } from "./errors.ts";
import { type AltNames, altNamesOf, type Extensions, NameForm, readExtensions } from "./extensions.ts";
import { canonicalIp, parseIp } from "./ip.ts";
import type { PrivateKey, PublicKey } from "./key-types.ts";
import { isSignedBy, publicKeyOf, signBody } from "./keys.ts";
import { Oid } from "./oids.ts";
import { type FileContent, readBlocks, toPem } from "./pem.ts";

/** What a certificate is asked for. */
export interface Names {
  readonly commonName?: string | undefined;
  readonly dnsNames?: readonly string[] | undefined;
  readonly uris?: readonly string[] | undefined;
  readonly ipAddresses?: readonly string[] | undefined;
}

/** A request whose signature has been checked, so that its sender holds the key. */
export interface Csr extends AltNames, Names {
  readonly der: Uint8Array;
  /** Just this request, without whatever surrounded it. */
  readonly pem: string;
  readonly subject: DistinguishedName;
  readonly commonName: string | undefined;
  readonly dnsNames: readonly string[];
  readonly uris: readonly string[];
  readonly ipAddresses: readonly string[];
  readonly publicKey: PublicKey;
  readonly extensions: Extensions;
  /** The object identifiers of attributes other than the extension request. */
  readonly otherAttributes: readonly string[];
}

const MAX_CSR_BYTES = 65_536;
/** RFC 5280's ub-common-name. CAs refuse a longer one, so it is left out; the alternative names are what counts. */
const MAX_COMMON_NAME = 64;

/** Returns PEM. */
export function createCsr(key: PrivateKey, names: Names): string {
  const commonName = commonNameOf(names);
  const altNames = encodeAltNames(names);
  if (!commonName && !altNames) throw invalid("a request needs at least one name");
  const subject = commonName ? [encode(Tag.set, sequence(oid(Oid.commonName), text(Tag.utf8String, commonName)))] : [];
  // RFC 5280 §4.2.1.6: without a subject, the alternative names are critical.
  const critical = commonName ? [] : [encode(Tag.boolean, Uint8Array.of(0xff))];
  const extension = altNames && sequence(oid(Oid.subjectAltName), ...critical, encode(Tag.octetString, altNames));
  const attributes = extension ? [sequence(oid(Oid.extensionRequest), encode(Tag.set, sequence(extension)))] : [];
  const body = sequence(integer(0), sequence(...subject), publicKeyOf(key).spki, encode(constructed(0), ...attributes));
  return toPem("CERTIFICATE REQUEST", signBody(body, key));
}

function commonNameOf({ commonName }: Names): string | undefined {
  return commonName && commonName.length <= MAX_COMMON_NAME ? commonName : undefined;
}

/** The value of a subjectAltName extension; undefined when there is nothing to put in one. */
export function encodeAltNames({ dnsNames = [], uris = [], ipAddresses = [] }: Names): Uint8Array | undefined {
  const ascii = (form: number, name: string): Uint8Array => {
    if (/^[!-~]+$/.test(name)) return text(form, name);
    throw invalid(`the name ${quote(name)} is not ASCII without spaces; write international names in their xn-- form`);
  };
  const address = (name: string): Uint8Array => {
    const bytes = parseIp(name);
    if (!bytes) throw invalid(`${quote(name)} is not an IP address`);
    return encode(NameForm.ip, bytes);
  };
  const names = [
    ...dnsNames.map((name) => ascii(NameForm.dns, name)),
    ...uris.map((name) => ascii(NameForm.uri, name)),
    ...ipAddresses.map(address),
  ];
  return names.length > 0 ? sequence(...names) : undefined;
}

export function readCsr(content: FileContent): Csr {
  try {
    if (content.length > MAX_CSR_BYTES) throw new DerError(`it is larger than ${MAX_CSR_BYTES} bytes`);
    const blocks = readBlocks(content).filter(({ label }) => label?.endsWith("CERTIFICATE REQUEST") ?? true);
    if (blocks.length !== 1) throw new DerError(`expected one CERTIFICATE REQUEST, found ${blocks.length}`);
    return parseCsr(new Uint8Array(blocks[0]!.der()));
  } catch (error) {
    throw error instanceof DerError ? invalid(`the CSR is malformed: ${error.message}`) : error;
  }
}

function parseCsr(der: Uint8Array): Csr {
  const signed = parseSigned(der);
  const body = DerReader.inside(signed.signedBytes);
  if (body.smallInteger() !== 0) throw new DerError("its version is not 1");
  const subject = parseName(body.element().encoded);
  const publicKey = parsePublicKey(body.element().encoded);
  const { extensions, otherAttributes } = readAttributes(body.enter(constructed(0)));
  body.finish();

  const fault = keyFault(publicKey);
  if (fault) throw invalid(`the CSR has ${fault}`);
  if (signed.signatureAlgorithm.name === "unsupported") {
    throw invalid(`the CSR is signed by ${signed.signatureAlgorithm.description}, which is not supported`);
  }
  if (!isSignedBy(signed, publicKey)) throw invalid("the CSR is not signed by its own key");
  const pem = toPem("CERTIFICATE REQUEST", der);
  const { commonName } = subject;
  return { der, pem, subject, commonName, publicKey, extensions, otherAttributes, ...altNamesOf(extensions) };
}

function readAttributes(list: DerReader): Pick<Csr, "extensions" | "otherAttributes"> {
  let extensions: Extensions | undefined;
  const otherAttributes: string[] = [];
  while (!list.done) {
    const attribute = list.enter();
    const id = attribute.oid();
    const values = attribute.read(Tag.set);
    attribute.finish();
    if (id !== Oid.extensionRequest) otherAttributes.push(id);
    else if (extensions) throw new DerError("it has two extension requests");
    else extensions = readExtensions(DerReader.inside(values));
  }
  return { extensions: extensions ?? new Map(), otherAttributes };
}

/**
 * Refuses a request that asks for anything but exactly these names. Outside issuers copy what a CSR says, so one more
 * name, an organisation or a CA flag in it would end up signed.
 */
export function checkCsrNames(csr: Csr, names: Names): void {
  const extra = [...csr.extensions.keys()].find((id) => id !== Oid.subjectAltName) ?? csr.otherAttributes[0];
  if (extra) throw invalid(`the CSR asks for extension or attribute ${extra}; only names may be asked for`);
  const [first, second] = csr.subject.attributes;
  if (second || (first && (first.oid !== Oid.commonName || first.value !== names.commonName))) {
    const allowed = names.commonName ? `only CN=${quote(names.commonName)}` : "no subject";
    throw invalid(`the CSR has the subject ${quote(csr.subject.text)}, and may have ${allowed}`);
  }
  const asked = listAltNames(csr);
  const allowed = listAltNames(names);
  if (csr.altNames.length > asked.length) throw invalid("the CSR asks for a name that is no DNS name, URI or address");
  const foreign = asked.find((name) => !allowed.includes(name));
  if (foreign) throw invalid(`the CSR asks for ${quote(foreign)}, and may ask only for ${allowed.join(", ")}`);
  const missing = allowed.find((name) => !asked.includes(name));
  if (missing) throw invalid(`the CSR does not ask for ${quote(missing)}`);
}

/** Each name with its form, spelt so that equal names are equal strings. */
export function listAltNames({ dnsNames = [], uris = [], ipAddresses = [] }: Names): string[] {
  return [
    ...dnsNames.map((name) => `DNS:${name.toLowerCase()}`),
    ...uris.map((uri) => `URI:${uri}`),
    ...ipAddresses.map((address) => `IP:${canonicalIp(address) ?? address}`),
  ];
}

function invalid(message: string): PkiError {
  return new PkiError("REQUEST_INVALID", message);
}
