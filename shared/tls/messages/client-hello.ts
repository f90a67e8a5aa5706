import { toLatin1 } from "../../pki/latin1.ts";
import { TlsError, violation } from "../errors.ts";
import { Extension, TLS_1_3 } from "../registry.ts";
import type { ClientHelloInfo } from "../types.ts";
import {
  checkExtensions,
  type Extensions,
  readAuthorities,
  readExtension,
  readExtensions,
  readProtocols,
} from "./extensions.ts";
import { type Reader, readBody } from "./wire.ts";

export interface ClientHello extends ClientHelloInfo {
  legacyVersion: number;
  random: Uint8Array;
  sessionId: Uint8Array;
  compression: Uint8Array;
  keyShares: readonly { group: number; share: Uint8Array }[];
  pskModes: Uint8Array | undefined;
  psk: { tickets: Uint8Array[]; binders: Uint8Array[] } | undefined;
}

/** Host names, and the IP addresses that some clients wrongly send. Hooks can put one in a log or a query as it is. */
export const SERVER_NAME = /^[\w.:-]{1,255}$/;

export function parseClientHello(raw: Uint8Array): ClientHello {
  return readBody(raw, "ClientHello", (body) => {
    const legacyVersion = body.uint(2);
    const random = body.bytes(32);
    const sessionId = body.vector(1, 0, 32);
    const suites = body.codes(2);
    const compression = body.vector(1, 1);
    const extensions: Extensions = body.done ? new Map() : readExtensions(body);
    return {
      raw,
      legacyVersion,
      random,
      sessionId,
      suites,
      compression,
      extensions,
      serverName: readExtension(extensions, "server_name", readServerName),
      alpn: readExtension(extensions, "alpn", readProtocols) ?? [],
      versions: readExtension(extensions, "supported_versions", (data) => data.codes(1)) ?? [],
      groups: readExtension(extensions, "supported_groups", (data) => data.codes(2)) ?? [],
      signatureSchemes: readExtension(extensions, "signature_algorithms", (data) => data.codes(2)) ?? [],
      acceptableCas: readAuthorities(extensions),
      keyShares: readExtension(extensions, "key_share", (data) => data.list(2, 0, readKeyShare)) ?? [],
      pskModes: readExtension(extensions, "psk_key_exchange_modes", (data) => data.vector(1, 1)),
      psk: readExtension(extensions, "pre_shared_key", readPsk),
    };
  });
}

export function readKeyShare(reader: Reader): { group: number; share: Uint8Array } {
  return { group: reader.uint(2), share: reader.vector(2, 1) };
}

function readServerName(data: Reader): string | undefined {
  const names = data.list(2, 1, (item) => ({ type: item.uint(1), name: item.vector(2, 1) }));
  const hosts = names.filter(({ type }) => type === 0).map(({ name }) => toLatin1(name));
  if (hosts.length > 1 || hosts.some((host) => !SERVER_NAME.test(host))) {
    throw violation("illegal_parameter", "the client's server_name is not one host name");
  }
  return hosts[0]?.toLowerCase();
}

function readPsk(data: Reader): ClientHello["psk"] {
  const tickets = data.list(2, 7, (item) => {
    const ticket = item.vector(2, 1);
    // The ticket's age matters only to early data.
    item.uint(4);
    return ticket;
  });
  return { tickets, binders: data.list(2, 33, (item) => item.vector(1, 32)) };
}

const SSL_3 = 0x0300;

/** The rules of RFC 8446 §4.1.2, §4.2 and §9.2 that hold whatever the server's options are. */
export function checkClientHello(hello: ClientHello): void {
  const { extensions, psk } = hello;
  if (!hello.versions.includes(TLS_1_3) || hello.legacyVersion <= SSL_3) {
    throw new TlsError("old_version", "the client offers only TLS 1.2 or older, and TLS 1.3 is required");
  }
  if (hello.compression.length !== 1 || hello.compression[0] !== 0) {
    throw violation("illegal_parameter", "the client offers compression");
  }
  checkExtensions(extensions, "ClientHello");
  readExtension(extensions, "early_data", () => {});

  const need = (name: keyof typeof Extension): void => {
    if (!extensions.has(Extension[name])) throw violation("missing_extension", `the ClientHello lacks ${name}`);
  };
  need(psk ? "psk_key_exchange_modes" : "signature_algorithms");
  if (!psk || extensions.has(Extension.key_share)) need("supported_groups");
  if (extensions.has(Extension.supported_groups)) need("key_share");

  const unshared = new Set(hello.groups);
  if (!hello.keyShares.every(({ group }) => unshared.delete(group))) {
    throw violation("illegal_parameter", "a key share is repeated, or its group is not in supported_groups");
  }
  if (psk && [...extensions.keys()].at(-1) !== Extension.pre_shared_key) {
    throw violation("illegal_parameter", "pre_shared_key is not the last extension");
  }
  if (psk && psk.tickets.length !== psk.binders.length) {
    throw violation("illegal_parameter", "the client's tickets and binders differ in number");
  }
}
