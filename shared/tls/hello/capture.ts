import { concat } from "../../crypto/bytes.ts";
import { type ClientHello, parseClientHello } from "../messages/client-hello.ts";
import { MESSAGE_HEADER_LENGTH, Reader } from "../messages/wire.ts";
import { ContentType, Extension, MessageType } from "../registry.ts";
import { GREASE, type HelloExtension, type HelloSpec, isGrease } from "./spec.ts";

/**
 * The shape of a captured ClientHello: the handshake message, or the records that carry it. Names, keys and tickets
 * are left behind. Everything else is kept, so see `unsupportedOffers` before sending it.
 */
export function specFromClientHello(captured: Uint8Array): HelloSpec {
  try {
    const hello = parseClientHello(messageIn(captured));
    return {
      suites: ungreased(hello.suites),
      extensions: [...hello.extensions].flatMap(([type, data]) => shapeOf(hello, type, data) ?? []),
      compatibilityMode: hello.sessionId.length > 0,
    };
  } catch (cause) {
    throw new TypeError(`these bytes are not a whole ClientHello: ${(cause as Error).message}`, { cause });
  }
}

function messageIn(captured: Uint8Array): Uint8Array {
  let bytes = captured;
  if (captured[0] === ContentType.handshake) {
    const records = new Reader(captured, "record");
    const fragments: Uint8Array[] = [];
    while (!records.done && records.bytes(3)[0] === ContentType.handshake) fragments.push(records.vector(2));
    bytes = concat(...fragments);
  }
  const header = new Reader(bytes, "message");
  if (header.uint(1) !== MessageType.ClientHello) throw new Error("they begin with something else");
  return bytes.subarray(0, MESSAGE_HEADER_LENGTH + header.vector(3).length);
}

function ungreased(codes: readonly number[]): number[] {
  return codes.map((code) => (isGrease(code) ? GREASE : code));
}

/** TLS 1.2's, which may hold a ticket of the client that was captured. */
const SESSION_TICKET = 35;
/** The fixed fields of an outer encrypted_client_hello with an X25519 key. */
const ECH_OVERHEAD = 42;

function shapeOf(hello: ClientHello, type: number, data: Uint8Array): HelloExtension | undefined {
  switch (type) {
    case Extension.server_name:
      return { type: "server_name" };
    case Extension.alpn:
      return { type: "alpn", protocols: hello.alpn };
    case Extension.supported_groups:
      return { type: "supported_groups", groups: ungreased(hello.groups) };
    case Extension.key_share:
      return { type: "key_share", groups: ungreased(hello.keyShares.map(({ group }) => group)) };
    case Extension.supported_versions:
      return { type: "supported_versions", versions: ungreased(hello.versions) };
    case Extension.signature_algorithms:
      return { type: "signature_algorithms", schemes: ungreased(hello.signatureSchemes) };
    case Extension.cookie:
      return { type: "cookie" };
    case Extension.padding:
      return hello.raw.length === 512 ? { type: "padding" } : { type: "padding", to: hello.raw.length };
    case Extension.encrypted_client_hello:
      return { type: "ech_grease", payloadLength: Math.max(data.length - ECH_OVERHEAD, 1) };
    case Extension.pre_shared_key:
    case Extension.early_data:
      return undefined;
    case SESSION_TICKET:
      return { type, data: new Uint8Array(0) };
    default:
      return { type: isGrease(type) ? "grease" : type, data: new Uint8Array(data) } as HelloExtension;
  }
}
