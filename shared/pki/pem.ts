// Finds the DER in a file, however it was saved.

import { DerError, DerReader, Tag } from "./der.ts";
import { fromLatin1, toLatin1 } from "./latin1.ts";

export type FileContent = string | Uint8Array;

export interface Block {
  /** What follows BEGIN; undefined where the file was bare DER. */
  label: string | undefined;
  /** Whether it has the header of OpenSSL's traditional encryption. */
  encrypted: boolean;
  /** Decodes on demand, so that a damaged block that nobody wants does no harm. */
  der(): Uint8Array;
}

/** Several times the largest public trust store. */
const MAX_FILE_BYTES = 4 * 1024 * 1024;

export function readBlocks(content: FileContent): Block[] {
  if (content.length > MAX_FILE_BYTES) throw new DerError(`the file is larger than ${MAX_FILE_BYTES} bytes`);
  if (typeof content !== "string" && isDer(content)) return derBlocks(content);

  // PEM is ASCII, so without its NULs a file in UTF-16 or UTF-32 reads like any other. Line breaks come escaped from
  // JSON and from environment variables.
  const text = (typeof content === "string" ? content : toLatin1(content))
    .replaceAll("\0", "")
    .replace(/\\[rn]/g, "\n");
  if (text.includes("-----BEGIN ")) return pemBlocks(text);

  // Base64 around a whole file, as a Secret shows it, or a block without its first and last lines.
  const decoded = fromBase64(text.replace(/^[^!-~]+/, ""));
  return decoded?.length ? readBlocks(decoded) : [];
}

/** Text may begin with "0" too, but then no long length follows, and no short length that covers the file. */
function isDer(bytes: Uint8Array): boolean {
  const length = bytes[1] ?? 0;
  return bytes[0] === Tag.sequence && ((length > 0x80 && length < 0x84) || length === bytes.length - 2);
}

function derBlocks(bytes: Uint8Array): Block[] {
  const blocks: Block[] = [];
  for (const reader = new DerReader(bytes); reader.nextIs(Tag.sequence); ) {
    const { encoded } = reader.element();
    blocks.push({ label: undefined, encrypted: false, der: () => encoded });
  }
  return blocks;
}

function pemBlocks(text: string): Block[] {
  return text
    .split("-----BEGIN ")
    .slice(1)
    .map((piece) => {
      const label = /^[A-Z\d #]{1,40}(?=-----)/.exec(piece)?.[0];
      if (label === undefined) throw new DerError("a BEGIN line is damaged");
      const end = piece.indexOf(`-----END ${label}-----`);
      if (end < 0) throw new DerError(`a ${label} block has no END line; the file is cut short`);
      const body = piece.slice(label.length + "-----".length, end);
      const der = (): Uint8Array => {
        const bytes = fromBase64(body);
        if (!bytes) throw new DerError(`a ${label} block is not valid base64`);
        return bytes;
      };
      return { label, encrypted: body.includes("4,ENCRYPTED"), der };
    });
}

function fromBase64(text: string): Uint8Array | undefined {
  try {
    // Pages and mail programs indent with no-break spaces, which UTF-8 writes as C2 A0.
    return fromLatin1(atob(text.replace(/\u00c2\u00a0|\s/g, "")));
  } catch {
    return undefined;
  }
}

export function toPem(label: string, der: Uint8Array): string {
  return `-----BEGIN ${label}-----\n${btoa(toLatin1(der)).replace(/.{1,64}/g, "$&\n")}-----END ${label}-----\n`;
}
