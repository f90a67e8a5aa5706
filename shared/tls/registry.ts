// The code points of RFC 8446 and its extensions.
import type { AeadName, HashName, KeyExchangeName, KeyType, SignatureAlgorithm } from "../crypto/provider.ts";

export const TLS_1_2 = 0x0303;
export const TLS_1_3 = 0x0304;

export const ContentType = { changeCipherSpec: 20, alert: 21, handshake: 22, applicationData: 23 } as const;

export const MessageType = {
  ClientHello: 1,
  ServerHello: 2,
  NewSessionTicket: 4,
  EndOfEarlyData: 5,
  EncryptedExtensions: 8,
  Certificate: 11,
  CertificateRequest: 13,
  CertificateVerify: 15,
  Finished: 20,
  KeyUpdate: 24,
  MessageHash: 254,
} as const;

export const Extension = {
  server_name: 0,
  status_request: 5,
  supported_groups: 10,
  signature_algorithms: 13,
  alpn: 16,
  signed_certificate_timestamp: 18,
  padding: 21,
  record_size_limit: 28,
  pre_shared_key: 41,
  early_data: 42,
  supported_versions: 43,
  cookie: 44,
  psk_key_exchange_modes: 45,
  certificate_authorities: 47,
  signature_algorithms_cert: 50,
  key_share: 51,
  encrypted_client_hello: 0xfe0d,
} as const;

export const Alert = {
  close_notify: 0,
  unexpected_message: 10,
  bad_record_mac: 20,
  record_overflow: 22,
  handshake_failure: 40,
  bad_certificate: 42,
  unsupported_certificate: 43,
  certificate_revoked: 44,
  certificate_expired: 45,
  certificate_unknown: 46,
  illegal_parameter: 47,
  unknown_ca: 48,
  access_denied: 49,
  decode_error: 50,
  decrypt_error: 51,
  protocol_version: 70,
  insufficient_security: 71,
  internal_error: 80,
  inappropriate_fallback: 86,
  user_canceled: 90,
  missing_extension: 109,
  unsupported_extension: 110,
  unrecognized_name: 112,
  bad_certificate_status_response: 113,
  unknown_psk_identity: 115,
  certificate_required: 116,
  no_application_protocol: 120,
} as const;
export type AlertName = keyof typeof Alert;

/** Resumption with a fresh key exchange, the only mode we use. */
export const PSK_DHE_KE = 1;

export type SuiteName = "TLS_AES_128_GCM_SHA256" | "TLS_AES_256_GCM_SHA384" | "TLS_CHACHA20_POLY1305_SHA256";
export interface Suite {
  name: SuiteName;
  id: number;
  aead: AeadName;
  keyLength: number;
  hash: HashName;
}

/** In the default order of preference, as are the groups and schemes. */
export const SUITES: readonly Suite[] = [
  { name: "TLS_AES_128_GCM_SHA256", id: 0x1301, aead: "aes-128-gcm", keyLength: 16, hash: "sha256" },
  { name: "TLS_AES_256_GCM_SHA384", id: 0x1302, aead: "aes-256-gcm", keyLength: 32, hash: "sha384" },
  { name: "TLS_CHACHA20_POLY1305_SHA256", id: 0x1303, aead: "chacha20-poly1305", keyLength: 32, hash: "sha256" },
];

export type GroupName = "X25519MLKEM768" | "X25519" | "P-256" | "P-384" | "P-521";
export interface Group {
  name: GroupName;
  id: number;
  /** A hybrid group joins the shares and the secrets of its parts, in this order. */
  parts: readonly GroupPart[];
}
export interface GroupPart {
  name: KeyExchangeName;
  offerLength: number;
  answerLength: number;
}

const symmetric = (name: KeyExchangeName, length: number): GroupPart => ({
  name,
  offerLength: length,
  answerLength: length,
});

export const GROUPS: readonly Group[] = [
  {
    name: "X25519MLKEM768",
    id: 0x11ec,
    parts: [{ name: "ml-kem-768", offerLength: 1184, answerLength: 1088 }, symmetric("x25519", 32)],
  },
  { name: "X25519", id: 29, parts: [symmetric("x25519", 32)] },
  { name: "P-256", id: 23, parts: [symmetric("p256", 65)] },
  { name: "P-384", id: 24, parts: [symmetric("p384", 97)] },
  { name: "P-521", id: 25, parts: [symmetric("p521", 133)] },
];

export type SchemeName =
  | "ecdsa_secp256r1_sha256"
  | "ecdsa_secp384r1_sha384"
  | "ecdsa_secp521r1_sha512"
  | "ed25519"
  | "rsa_pss_rsae_sha256"
  | "rsa_pss_rsae_sha384"
  | "rsa_pss_rsae_sha512";
export interface Scheme {
  name: SchemeName;
  id: number;
  keyType: KeyType;
  algorithm: SignatureAlgorithm;
}

export const SCHEMES: readonly Scheme[] = [
  { name: "ecdsa_secp256r1_sha256", id: 0x0403, keyType: "p256", algorithm: { name: "ecdsa", hash: "sha256" } },
  { name: "ecdsa_secp384r1_sha384", id: 0x0503, keyType: "p384", algorithm: { name: "ecdsa", hash: "sha384" } },
  { name: "ecdsa_secp521r1_sha512", id: 0x0603, keyType: "p521", algorithm: { name: "ecdsa", hash: "sha512" } },
  { name: "ed25519", id: 0x0807, keyType: "ed25519", algorithm: { name: "ed25519" } },
  { name: "rsa_pss_rsae_sha256", id: 0x0804, keyType: "rsa", algorithm: { name: "rsa-pss", hash: "sha256" } },
  { name: "rsa_pss_rsae_sha384", id: 0x0805, keyType: "rsa", algorithm: { name: "rsa-pss", hash: "sha384" } },
  { name: "rsa_pss_rsae_sha512", id: 0x0806, keyType: "rsa", algorithm: { name: "rsa-pss", hash: "sha512" } },
];

/** rsa_pkcs1_sha256, 384 and 512: good for signatures in certificates, never for the handshake (RFC 8446 §4.2.3). */
export const CERTIFICATE_ONLY_SCHEMES: readonly number[] = [0x0401, 0x0501, 0x0601];

/** The entries that an option names, in its order; all of them when the option is not set. */
export function enabled<T extends { name: string }>(table: readonly T[], names?: readonly string[]): readonly T[] {
  if (!names) return table;
  const known = (): string => table.map(({ name }) => name).join(", ");
  if (names.length === 0) throw new TypeError(`choose at least one of ${known()}`);
  return names.map((name) => {
    const entry = table.find((candidate) => candidate.name === name);
    if (!entry) throw new TypeError(`${JSON.stringify(name)} is not one of ${known()}`);
    return entry;
  });
}

export function nameOf<Name extends string>(table: Record<Name, number>, code: number): Name | undefined {
  return (Object.keys(table) as Name[]).find((name) => table[name] === code);
}

/** Code points as a message shows them: by name where we know it. The list may be a peer's, so it is cut short. */
export function describe(table: readonly { name: string; id: number }[], ids: readonly number[]): string {
  const names = ids
    .slice(0, 12)
    .map((id) => table.find((entry) => entry.id === id)?.name ?? `0x${id.toString(16).padStart(4, "0")}`);
  return names.join(", ") + (ids.length > names.length ? ", …" : "") || "nothing";
}
