// Signed requests (RFC 8555 §6.2), on jose.
import { createPublicKey } from "node:crypto";
import { calculateJwkThumbprint, type FlattenedJWS, FlattenedSign, type JWK } from "jose";
import { PkiError } from "../pki/errors.ts";
import { type PrivateKey, toKeyObject } from "../pki/keys.ts";

/** Ties a new account to one that the user already has with the CA (§7.3.4). */
export interface ExternalAccount {
  kid: string;
  /** In base64url, as CAs hand it out. */
  hmacKey: string;
}

const ALGORITHMS: Record<PrivateKey["algorithm"], string> = {
  "ecdsa-p256": "ES256",
  "ecdsa-p384": "ES384",
  "ecdsa-p521": "ES512",
  rsa: "RS256",
  ed25519: "EdDSA",
};

export function publicJwk(key: PrivateKey): JWK {
  return createPublicKey(toKeyObject(key)).export({ format: "jwk" }) as JWK;
}

export function thumbprint(key: PrivateKey): Promise<string> {
  return calculateJwkThumbprint(publicJwk(key));
}

/** Without `kid`, the key itself goes in the header. Without a payload, it is a POST-as-GET. */
export function sign(
  key: PrivateKey,
  { url, nonce, kid }: { url: string; nonce?: string; kid?: string | undefined },
  payload: object | undefined,
): Promise<FlattenedJWS> {
  const header = { alg: ALGORITHMS[key.algorithm], url, nonce, ...(kid ? { kid } : { jwk: publicJwk(key) }) };
  return new FlattenedSign(encode(payload)).setProtectedHeader(header).sign(toKeyObject(key));
}

export function bindAccount({ kid, hmacKey }: ExternalAccount, url: string, key: PrivateKey): Promise<FlattenedJWS> {
  if (!kid || !/^[\w+/-]{2,}=*$/.test(hmacKey)) {
    throw new PkiError("ISSUER_MISCONFIGURED", "an external account needs a key ID, and an HMAC key in base64url");
  }
  const jws = new FlattenedSign(encode(publicJwk(key))).setProtectedHeader({ alg: "HS256", kid, url });
  return jws.sign(Buffer.from(hmacKey, "base64url"));
}

function encode(payload: object | undefined): Uint8Array {
  return new TextEncoder().encode(payload ? JSON.stringify(payload) : "");
}
