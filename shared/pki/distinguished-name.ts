import { toHex } from "../crypto/bytes.ts";
import { type DerElement, DerError, DerReader, Tag } from "./der.ts";
import { toLatin1 } from "./latin1.ts";
import { Oid } from "./oids.ts";

export interface DistinguishedName {
  readonly der: Uint8Array;
  /** As RFC 4514 writes it, with the last attribute first: `CN=api,O=Shop`. */
  readonly text: string;
  readonly commonName: string | undefined;
  /** In the order of the encoding. */
  readonly attributes: readonly NameAttribute[];
}

export interface NameAttribute {
  readonly oid: string;
  readonly value: string;
}

const SHORT_NAMES: ReadonlyMap<string, string> = new Map([
  [Oid.commonName, "CN"],
  [Oid.organization, "O"],
  [Oid.emailAddress, "emailAddress"],
  ["2.5.4.5", "serialNumber"],
  ["2.5.4.6", "C"],
  ["2.5.4.7", "L"],
  ["2.5.4.8", "ST"],
  ["2.5.4.11", "OU"],
  ["0.9.2342.19200300.100.1.25", "DC"],
]);

const utf8 = new TextDecoder("utf-8", { ignoreBOM: true });

export function parseName(der: Uint8Array): DistinguishedName {
  const attributes: NameAttribute[] = [];
  for (const sets = DerReader.inside(der); !sets.done; ) {
    const set = sets.enter(Tag.set);
    do {
      const pair = set.enter();
      attributes.push({ oid: pair.oid(), value: decodeString(pair.element()) });
      pair.finish();
    } while (!set.done);
  }
  const text = attributes
    .map(({ oid, value }) => `${SHORT_NAMES.get(oid) ?? oid}=${value.replace(/[\\,+"<>;]/g, "\\$&")}`)
    .reverse()
    .join(",");
  return { der, text, attributes, commonName: attributes.findLast(({ oid }) => oid === Oid.commonName)?.value };
}

function decodeString({ tag, content, encoded }: DerElement): string {
  switch (tag) {
    case Tag.utf8String:
      return utf8.decode(content);
    case Tag.printableString:
    case Tag.ia5String:
    case Tag.teletexString:
      return toLatin1(content);
    case Tag.bmpString: {
      if (content.length % 2) throw new DerError("a BMPString has an odd length");
      let text = "";
      for (let i = 0; i < content.length; i += 2) text += String.fromCharCode(content[i]! * 256 + content[i + 1]!);
      return text;
    }
    default:
      return `#${toHex(encoded)}`;
  }
}
