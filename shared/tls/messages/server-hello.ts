import { fromHex, sameBytes } from "../../crypto/bytes.ts";
import { TlsError, violation } from "../errors.ts";
import { Extension, MessageType, TLS_1_2, TLS_1_3 } from "../registry.ts";
import { type Extensions, extension, readExtension, readExtensions } from "./extensions.ts";
import { message, readBody, u16, vector, type Wire } from "./wire.ts";

/** A ServerHello with this random is a HelloRetryRequest (RFC 8446 §4.1.3). */
export const RETRY_RANDOM: Uint8Array = fromHex("cf21ad74e59a6111be1d8c021e65b891c2a211167abb8c5e079e09e2c8a8339c");

export interface ServerHello {
  isRetry: boolean;
  sessionId: Uint8Array;
  suite: number;
  extensions: Extensions;
}

export function encodeServerHello(random: Uint8Array, sessionId: Uint8Array, suite: number, more: Wire): Uint8Array {
  const extensions = vector(2, more, extension(Extension.supported_versions, u16(TLS_1_3)));
  return message(MessageType.ServerHello, u16(TLS_1_2), random, vector(1, sessionId), u16(suite), 0, extensions);
}

export function parseServerHello(raw: Uint8Array): ServerHello {
  const { legacyVersion, compression, ...hello } = readBody(raw, "ServerHello", (body) => ({
    legacyVersion: body.uint(2),
    isRetry: sameBytes(body.bytes(32), RETRY_RANDOM),
    sessionId: body.vector(1, 0, 32),
    suite: body.uint(2),
    compression: body.uint(1),
    extensions: body.done ? new Map<number, Uint8Array>() : readExtensions(body),
  }));
  const version = readExtension(hello.extensions, "supported_versions", (data) => data.uint(2));
  if (version === undefined && hello.isRetry) {
    throw violation("missing_extension", "the HelloRetryRequest lacks supported_versions");
  }
  if (version === undefined || legacyVersion < TLS_1_2) {
    throw new TlsError("old_version", "the server chose TLS 1.2 or older, and TLS 1.3 is required");
  }
  if (version !== TLS_1_3) throw violation("illegal_parameter", "the server's supported_versions is not TLS 1.3");
  if (compression !== 0) throw violation("illegal_parameter", "the server chose compression");
  return hello;
}
