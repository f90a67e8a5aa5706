// A peer that is our own engine with one thing altered. Its transcript holds what it really sent, so nothing but the
// alteration is wrong.
import { concat } from "../../crypto/bytes.ts";
import type { HandshakeContext } from "../handshake/context.ts";
import { extension, readExtensions } from "../messages/extensions.ts";
import { RETRY_RANDOM } from "../messages/server-hello.ts";
import { codeList, encode, message, type Reader, readBody, u16, vector, type Wire } from "../messages/wire.ts";
import { Extension, MessageType } from "../registry.ts";
import type { Meddle } from "./pair.ts";

type Name = keyof typeof MessageType;
type Change = (raw: Buffer, context: HandshakeContext) => Uint8Array | Uint8Array[];

/** Replaces the nth message of a type with any number of others. */
export function alter(name: Name, change: Change, nth = 1): Meddle {
  return (context) => {
    const send = context.send.bind(context);
    let seen = 0;
    context.send = (raw) => {
      const isTarget = raw[0] === MessageType[name] && ++seen === nth;
      for (const each of isTarget ? [change(Buffer.from(raw), context)].flat() : [raw]) send(each);
    };
  };
}

export const skip = (name: Name): Meddle => alter(name, () => []);
export const repeat = (name: Name): Meddle => alter(name, (raw) => [raw, raw]);
export const replace = (name: Name, ...body: Wire[]): Meddle => alter(name, () => message(MessageType[name], body));
export const precede = (name: Name, extra: Uint8Array): Meddle => alter(name, (raw) => [extra, raw]);
export const lengthen = (name: Name): Meddle => alter(name, (raw) => message(raw[0]!, raw.subarray(4), 0));
export const shorten = (name: Name): Meddle => alter(name, (raw) => message(raw[0]!, raw.subarray(4, -1)));
export const flipLastByte = (name: Name): Meddle =>
  alter(name, (raw) => concat(raw.subarray(0, -1), Uint8Array.of(raw.at(-1)! ^ 1)));

export function both(...meddles: Meddle[]): Meddle {
  return (context) => {
    for (const meddle of meddles) meddle(context);
  };
}

export function swap(first: Name, second: Name): Meddle {
  const held: Uint8Array[] = [];
  const hold: Change = (raw) => {
    held.push(raw);
    return [];
  };
  return both(
    alter(first, hold),
    alter(second, (raw) => [raw, held.pop()!]),
  );
}

/** Puts a record of any type on the wire, under the keys of the moment, just before a message. */
export function recordBefore(name: Name, type: number, contents: Uint8Array): Meddle {
  return alter(name, (raw, context) => {
    context.endFlight();
    const record = context.writer.key!.record(type, contents);
    const control = context.writer.control.bind(context.writer);
    context.writer.control = (...rest) => {
      context.writer.control = control;
      return concat(record, control(...rest));
    };
    return raw;
  });
}

export class ExtensionList {
  entries: [number, Wire][];

  constructor(reader: Reader) {
    this.entries = [...readExtensions(reader)];
  }

  get(name: keyof typeof Extension): Uint8Array {
    return encode(this.entries.find(([type]) => type === Extension[name])![1]);
  }

  /** In its place if it is there, else first, so that pre_shared_key stays last. */
  set(name: keyof typeof Extension | number, ...data: Wire[]): void {
    const type = typeof name === "number" ? name : Extension[name];
    const entry = this.entries.find(([other]) => other === type);
    if (entry) entry[1] = data;
    else this.entries.unshift([type, data]);
  }

  remove(...names: (keyof typeof Extension)[]): void {
    this.entries = this.entries.filter(([type]) => !names.some((name) => Extension[name] === type));
  }

  wire(): Wire {
    return vector(2, ...this.entries.map(([type, data]) => extension(type, data)));
  }
}

export interface EditableHello {
  version: number;
  random: Uint8Array;
  sessionId: Uint8Array;
  suites: number[];
  compression: Wire;
  extensions: ExtensionList;
}

export function editHello(name: "ClientHello" | "ServerHello", edit: (hello: EditableHello) => void, nth = 1): Meddle {
  const ofClient = name === "ClientHello";
  const change: Change = (raw) => {
    const hello = readBody(raw, name, (body) => ({
      version: body.uint(2),
      random: body.bytes(32),
      sessionId: body.vector(1),
      suites: ofClient ? body.codes(2) : [body.uint(2)],
      compression: ofClient ? body.vector(1) : body.uint(1),
      extensions: new ExtensionList(body),
    }));
    edit(hello);
    const { version, random, sessionId, suites, compression, extensions } = hello;
    const choices = ofClient ? [codeList(2, suites), vector(1, compression)] : [u16(suites[0]!), compression];
    return message(MessageType[name], u16(version), random, vector(1, sessionId), choices, extensions.wire());
  };
  return alter(name, change, nth);
}

export function asRetry(hello: EditableHello): void {
  hello.random = RETRY_RANDOM;
}

/** A Certificate message whose leaf has these extensions. */
export function certificateWith(context: Wire, ...extensions: Wire[]): Meddle {
  return alter("Certificate", (raw) => {
    const leaf = raw.subarray(11, 11 + raw.readUIntBE(8, 3));
    return message(MessageType.Certificate, vector(1, context), vector(3, vector(3, leaf), vector(2, extensions)));
  });
}

export const signedWith = (scheme: number): Meddle =>
  alter("CertificateVerify", (raw) => message(MessageType.CertificateVerify, u16(scheme), raw.subarray(6)));

const onCurveX = new Uint8Array(32);
/** By group: shares of the right length that are not valid, and one of the wrong length. */
export const BAD_SHARES: { name: string; group: "X25519" | "P-256"; id: number; share: Uint8Array }[] = [
  { name: "an X25519 share of small order", group: "X25519", id: 29, share: new Uint8Array(32) },
  { name: "a short X25519 share", group: "X25519", id: 29, share: new Uint8Array(31).fill(9) },
  { name: "a P-256 point off the curve", group: "P-256", id: 23, share: new Uint8Array(65).fill(4) },
  { name: "a compressed P-256 point", group: "P-256", id: 23, share: concat(Uint8Array.of(2), onCurveX) },
  { name: "the P-256 point at infinity", group: "P-256", id: 23, share: Uint8Array.of(0) },
];
