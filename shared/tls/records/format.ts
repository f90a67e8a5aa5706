// RFC 8446 §5.
import { AEAD_TAG_LENGTH } from "../../crypto/provider.ts";
import { encode, u16, vector } from "../messages/wire.ts";
import { TLS_1_2 } from "../registry.ts";

export const RECORD_HEADER_LENGTH = 5;
/** What follows the plaintext of a sealed record: its true type, and the tag. */
const RECORD_TRAILER_LENGTH: number = 1 + AEAD_TAG_LENGTH;
export const RECORD_OVERHEAD: number = RECORD_HEADER_LENGTH + RECORD_TRAILER_LENGTH;
export const MAX_PLAINTEXT = 16384;
export const MAX_CIPHERTEXT: number = MAX_PLAINTEXT + 256;

export function plainRecord(type: number, contents: Uint8Array, version: number = TLS_1_2): Uint8Array {
  return encode([type, u16(version), vector(2, contents)]);
}
