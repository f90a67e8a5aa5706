// The X.509 extensions that bear on trust (RFC 5280 §4.2).

import { constructed, type DerElement, DerError, DerReader, primitive, Tag } from "./der.ts";
import { formatIp } from "./ip.ts";
import { toLatin1 } from "./latin1.ts";
import { Oid } from "./oids.ts";

export interface Extension {
  readonly critical: boolean;
  /** The DER inside the extension's octet string. */
  readonly value: Uint8Array;
}

export type Extensions = ReadonlyMap<string, Extension>;

/** The tags of the forms of GeneralName. */
export const NameForm = {
  email: primitive(1),
  dns: primitive(2),
  directory: constructed(4),
  uri: primitive(6),
  ip: primitive(7),
} as const;

export const KeyUsage = { digitalSignature: 0x80, keyEncipherment: 0x20, keyCertSign: 0x04, crlSign: 0x02 } as const;

export interface AltNames {
  readonly dnsNames: readonly string[];
  readonly uris: readonly string[];
  readonly ipAddresses: readonly string[];
  /** Every name, of any form. */
  readonly altNames: readonly DerElement[];
}

export interface NameConstraints {
  readonly permitted: readonly DerElement[];
  readonly excluded: readonly DerElement[];
}

export function readExtensions(list: DerReader): Extensions {
  const extensions = new Map<string, Extension>();
  while (!list.done) {
    const fields = list.enter();
    const id = fields.oid();
    if (extensions.has(id)) throw new DerError(`extension ${id} appears twice`);
    const critical = fields.nextIs(Tag.boolean) && fields.boolean();
    extensions.set(id, { critical, value: fields.read(Tag.octetString) });
    fields.finish();
  }
  return extensions;
}

function open(extensions: Extensions, id: string, tag: number = Tag.sequence): DerReader | undefined {
  const extension = extensions.get(id);
  return extension && DerReader.inside(extension.value, tag);
}

export function altNamesOf(extensions: Extensions): AltNames {
  const altNames: DerElement[] = [];
  for (const list = open(extensions, Oid.subjectAltName); list && !list.done; ) altNames.push(list.element());
  const all = (form: number): Uint8Array[] => altNames.filter(({ tag }) => tag === form).map(({ content }) => content);
  return {
    altNames,
    dnsNames: all(NameForm.dns).map(visibleAscii),
    uris: all(NameForm.uri).map(visibleAscii),
    ipAddresses: all(NameForm.ip).map((bytes) => {
      if (bytes.length !== 4 && bytes.length !== 16) throw new DerError("an IP address is neither 4 nor 16 bytes");
      return formatIp(bytes);
    }),
  };
}

/** Names go on into logs and headers, and a NUL or a line break in one is never honest. */
function visibleAscii(bytes: Uint8Array): string {
  if (bytes.some((byte) => byte < 0x20 || byte > 0x7e)) throw new DerError("a name is not printable ASCII");
  return toLatin1(bytes);
}

export function basicConstraintsOf(extensions: Extensions): { isCa: boolean; maxPathLength: number | undefined } {
  const fields = open(extensions, Oid.basicConstraints);
  if (!fields) return { isCa: false, maxPathLength: undefined };
  const isCa = fields.nextIs(Tag.boolean) && fields.boolean();
  const maxPathLength = fields.done ? undefined : fields.smallInteger();
  fields.finish();
  return { isCa, maxPathLength };
}

/** The first eight usages, as `KeyUsage` bits. */
export function keyUsageOf(extensions: Extensions): number | undefined {
  const extension = extensions.get(Oid.keyUsage);
  if (!extension) return undefined;
  const reader = new DerReader(extension.value);
  const [unusedBits, first = 0, second] = reader.read(Tag.bitString);
  reader.finish();
  if (unusedBits === undefined || unusedBits > 7) throw new DerError("the key usage is invalid");
  return second === undefined ? first & (0xff << unusedBits) : first;
}

export function extendedKeyUsagesOf(extensions: Extensions): string[] | undefined {
  const list = open(extensions, Oid.extendedKeyUsage);
  if (!list) return undefined;
  const usages: string[] = [];
  while (!list.done) usages.push(list.oid());
  return usages;
}

export function subjectKeyIdOf(extensions: Extensions): Uint8Array | undefined {
  const extension = extensions.get(Oid.subjectKeyIdentifier);
  return extension && new DerReader(extension.value).read(Tag.octetString);
}

export function authorityKeyIdOf(extensions: Extensions): Uint8Array | undefined {
  const fields = open(extensions, Oid.authorityKeyIdentifier);
  return fields?.nextIs(primitive(0)) ? fields.read(primitive(0)) : undefined;
}

export function nameConstraintsOf(extensions: Extensions): NameConstraints | undefined {
  const fields = open(extensions, Oid.nameConstraints);
  if (!fields) return undefined;
  const subtrees = (tag: number): DerElement[] => {
    const bases: DerElement[] = [];
    for (const list = fields.nextIs(tag) ? fields.enter(tag) : undefined; list && !list.done; ) {
      const subtree = list.enter();
      bases.push(subtree.element());
      // RFC 5280 §4.2.1.10 forbids the minimum and the maximum that could follow.
      subtree.finish();
    }
    return bases;
  };
  const constraints = { permitted: subtrees(constructed(0)), excluded: subtrees(constructed(1)) };
  fields.finish();
  return constraints;
}
