import { fromLatin1, toLatin1 } from "../../pki/latin1.ts";
import { violation } from "../errors.ts";
import { Extension, nameOf } from "../registry.ts";
import { Reader, u16, vector, type Wire } from "./wire.ts";

export type Extensions = ReadonlyMap<number, Uint8Array>;

type Place =
  | "ClientHello"
  | "ServerHello"
  | "HelloRetryRequest"
  | "EncryptedExtensions"
  | "CertificateRequest"
  | "Certificate"
  | "NewSessionTicket";

/** Where each extension that we know may appear (RFC 8446 §4.2). */
const PLACES: Record<keyof typeof Extension, readonly Place[]> = {
  server_name: ["ClientHello", "EncryptedExtensions"],
  status_request: ["ClientHello", "CertificateRequest", "Certificate"],
  supported_groups: ["ClientHello", "EncryptedExtensions"],
  signature_algorithms: ["ClientHello", "CertificateRequest"],
  alpn: ["ClientHello", "EncryptedExtensions"],
  signed_certificate_timestamp: ["ClientHello", "CertificateRequest", "Certificate"],
  padding: ["ClientHello"],
  record_size_limit: ["ClientHello", "EncryptedExtensions"],
  pre_shared_key: ["ClientHello", "ServerHello"],
  early_data: ["ClientHello", "EncryptedExtensions", "NewSessionTicket"],
  supported_versions: ["ClientHello", "ServerHello", "HelloRetryRequest"],
  cookie: ["ClientHello", "HelloRetryRequest"],
  psk_key_exchange_modes: ["ClientHello"],
  certificate_authorities: ["ClientHello", "CertificateRequest"],
  signature_algorithms_cert: ["ClientHello", "CertificateRequest"],
  key_share: ["ClientHello", "ServerHello", "HelloRetryRequest"],
  encrypted_client_hello: ["ClientHello", "HelloRetryRequest", "EncryptedExtensions"],
};
const PLACES_BY_CODE = new Map<number, readonly Place[]>(
  Object.entries(Extension).map(([name, code]) => [code, PLACES[name as keyof typeof Extension]]),
);

export function extensionName(type: number): string {
  return nameOf(Extension, type) ?? `extension ${type}`;
}

export function extension(type: number, ...data: Wire[]): Wire {
  return [u16(type), vector(2, data)];
}

export function readExtensions(reader: Reader): Extensions {
  const extensions = new Map<number, Uint8Array>();
  reader.list(2, 0, (item) => {
    const type = item.uint(2);
    if (extensions.has(type)) throw violation("illegal_parameter", `the peer sent ${extensionName(type)} twice`);
    extensions.set(type, item.vector(2));
  });
  return extensions;
}

/** `asked` is given for a message that answers ours, which may hold nothing that we did not ask for. */
export function checkExtensions(extensions: Extensions, place: Place, asked?: Pick<Extensions, "has">): void {
  for (const type of extensions.keys()) {
    const isRetryCookie = type === Extension.cookie && place === "HelloRetryRequest";
    if (asked && !asked.has(type) && !isRetryCookie) {
      throw violation("unsupported_extension", `the peer's ${place} has ${extensionName(type)}, which was not offered`);
    }
    // A custom hello may offer extensions that we do not know. Their answers belong in EncryptedExtensions.
    const allowed = PLACES_BY_CODE.get(type)?.includes(place) ?? (!asked || place === "EncryptedExtensions");
    if (!allowed) throw violation("illegal_parameter", `${extensionName(type)} does not belong in a ${place}`);
  }
}

export function readExtension<T>(
  extensions: Extensions,
  name: keyof typeof Extension,
  read: (reader: Reader) => T,
): T | undefined {
  const data = extensions.get(Extension[name]);
  return data && Reader.whole(data, name, read);
}

/** Protocol names are bytes; each becomes one character. */
export function readProtocols(reader: Reader): string[] {
  return reader.list(2, 2, (item) => toLatin1(item.vector(1, 1)));
}

export function protocolList(protocols: readonly string[]): Wire {
  return vector(
    2,
    protocols.map((name) => vector(1, fromLatin1(name))),
  );
}

export function readAuthorities(extensions: Extensions): Uint8Array[] {
  return readExtension(extensions, "certificate_authorities", (data) => data.list(2, 3, (n) => n.vector(2, 1))) ?? [];
}
