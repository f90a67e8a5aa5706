/** Stands for a GREASE value (RFC 8701) in any list of a spec. Each connection draws its own. */
export const GREASE = 0x0a0a;

export function isGrease(code: number): boolean {
  return (code & 0x0f0f) === GREASE && code >> 8 === (code & 0xff);
}

/** The shape of a ClientHello, as plain data. Suites, groups, schemes and versions are IANA code points. */
export interface HelloSpec {
  suites: readonly number[];
  /** In the order sent. pre_shared_key is added last by itself when there is a session to resume. */
  extensions: readonly HelloExtension[];
  /** Reorders the extensions for each connection, as Chrome does. GREASE and padding stay in place. */
  shuffle?: boolean;
  /** Sends a session ID and a ChangeCipherSpec, for middleboxes (RFC 8446 §D.4). True by default. */
  compatibilityMode?: boolean;
}

export type HelloExtension =
  /** The `serverName` option. Left out when that is absent or an IP address. */
  | { type: "server_name" }
  /** The `alpn` option, or else these protocols. Left out when there are none. */
  | { type: "alpn"; protocols?: readonly string[] }
  | { type: "supported_groups"; groups: readonly number[] }
  | { type: "key_share"; groups: readonly number[] }
  | { type: "supported_versions"; versions: readonly number[] }
  | { type: "signature_algorithms"; schemes: readonly number[] }
  /** Where a HelloRetryRequest's cookie goes. Without this, it follows the other extensions. */
  | { type: "cookie" }
  /** Pads the message to `to` bytes. Without `to`, pads only one of 256 to 511 bytes, to 512 (RFC 7685). */
  | { type: "padding"; to?: number }
  | { type: "grease"; data?: Uint8Array }
  /** An encrypted_client_hello of random bytes, as browsers send when they have no ECH configuration. */
  | { type: "ech_grease"; payloadLength?: number }
  /** Any other extension, sent as it is. */
  | { type: number; data: Uint8Array };
