// SubjectPublicKeyInfo (RFC 5280) and PKCS#8 (RFC 5958), which @noble does not read.
import { DER } from "@noble/curves/abstract/der.js";
import { concat, fromHex, toHex } from "./bytes.ts";
import type { KeyType } from "./provider.ts";

const INTEGER = 0x02;
const BIT_STRING = 0x03;
const OCTET_STRING = 0x04;
const SEQUENCE = 0x30;

/** The contents of each key type's AlgorithmIdentifier. */
const ALGORITHMS: Record<KeyType, string> = {
  p256: "06072a8648ce3d020106082a8648ce3d030107",
  p384: "06072a8648ce3d020106052b81040022",
  p521: "06072a8648ce3d020106052b81040023",
  ed25519: "06032b6570",
  rsa: "06092a864886f70d0101010500",
};

/** The contents of the first fields of a SEQUENCE, which must have these tags. */
function fields<Tags extends number[]>(der: Uint8Array, ...tags: Tags): { [Index in keyof Tags]: Uint8Array } {
  let rest = DER._tlv.decode(SEQUENCE, der).v;
  return tags.map((tag) => {
    const { v: contents, l: left } = DER._tlv.decode(tag, rest);
    rest = left;
    return contents;
  }) as { [Index in keyof Tags]: Uint8Array };
}

function encode(tag: number, ...parts: Uint8Array[]): Uint8Array {
  return fromHex(DER._tlv.encode(tag, toHex(concat(...parts))));
}

function typeOf(algorithm: Uint8Array): KeyType {
  const hex = toHex(algorithm);
  const type = (Object.keys(ALGORITHMS) as KeyType[]).find((name) => ALGORITHMS[name] === hex);
  if (!type) throw new Error("this kind of key is not supported");
  return type;
}

/** `key` is the point, or the RSAPublicKey. */
export function decodeSpki(spki: Uint8Array): { type: KeyType; key: Uint8Array } {
  const [algorithm, bits] = fields(spki, SEQUENCE, BIT_STRING);
  if (bits[0] !== 0) throw new Error("the key is not a whole number of bytes");
  return { type: typeOf(algorithm), key: bits.subarray(1) };
}

export function encodeSpki(type: KeyType, key: Uint8Array): Uint8Array {
  return encode(SEQUENCE, encode(SEQUENCE, fromHex(ALGORITHMS[type])), encode(BIT_STRING, Uint8Array.of(0), key));
}

/** `key` is the scalar, the seed, or the RSAPrivateKey. */
export function decodePkcs8(pkcs8: Uint8Array): { type: KeyType; key: Uint8Array } {
  const [, algorithm, inner] = fields(pkcs8, INTEGER, SEQUENCE, OCTET_STRING);
  const type = typeOf(algorithm);
  if (type === "rsa") return { type, key: inner };
  if (type === "ed25519") return { type, key: DER._tlv.decode(OCTET_STRING, inner).v };
  return { type, key: fields(inner, INTEGER, OCTET_STRING)[1] };
}

export function rsaPublicKeyOf(rsaPrivateKey: Uint8Array): Uint8Array {
  const [, modulus, exponent] = fields(rsaPrivateKey, INTEGER, INTEGER, INTEGER);
  return encode(SEQUENCE, encode(INTEGER, modulus), encode(INTEGER, exponent));
}

export function rsaBitsOf(rsaPublicKey: Uint8Array): number {
  return BigInt(`0x${toHex(fields(rsaPublicKey, INTEGER, INTEGER)[0])}`).toString(2).length;
}
