// Certificate and CertificateVerify, in both directions (RFC 8446 §4.4).
import { fromLatin1 } from "../../pki/latin1.ts";
import { keyTypeOf, schemeFor, schemeMismatch } from "../certificates.ts";
import { TlsError, violation } from "../errors.ts";
import { type Asked, encodeCertificate, type PresentedChain } from "../messages/certificate.ts";
import { encode, message, readBody, u16, vector } from "../messages/wire.ts";
import { describe, MessageType, SCHEMES } from "../registry.ts";
import type { CertifiedKey, Peer } from "../types.ts";
import { type Flow, type HandshakeContext, wait } from "./context.ts";
import type { HandshakeKeys, Role } from "./keys.ts";
import { checkChain, checkIdentity, type PeerPolicy } from "./peer.ts";

const prefix = (role: Role): Uint8Array => fromLatin1(`${" ".repeat(64)}TLS 1.3, ${role} CertificateVerify\0`);
const SIGNED_PREFIXES = { client: prefix("client"), server: prefix("server") };

export function* proveIdentity(
  context: HandshakeContext,
  keys: HandshakeKeys,
  role: Role,
  certified: CertifiedKey,
  request: { signatureSchemes: readonly number[]; extensions: Asked },
): Flow<void> {
  const scheme = schemeFor(certified, request.signatureSchemes);
  if (!scheme) throw new TlsError("incompatible", schemeMismatch(certified, request.signatureSchemes));
  context.send(encodeCertificate(certified, request.extensions));
  const signed = encode([SIGNED_PREFIXES[role], keys.transcriptHash()]);
  const signature = yield* wait(certified.key.sign(scheme.algorithm, signed));
  context.send(message(MessageType.CertificateVerify, u16(scheme.id), vector(2, signature)));
}

/** Checks a chain that is not empty, reads the CertificateVerify that must follow, and asks who the peer is. */
export function* authenticatePeer(
  context: HandshakeContext,
  keys: HandshakeKeys,
  policy: PeerPolicy,
  presented: PresentedChain,
  offeredSchemes: readonly number[],
): Flow<Peer> {
  const { peer, publicKey } = yield* checkChain(policy, presented);
  const signed = encode([SIGNED_PREFIXES[policy.usage], keys.transcriptHash()]);
  const { id, signature } = readBody(yield* context.expect("CertificateVerify"), "CertificateVerify", (body) => ({
    id: body.uint(2),
    signature: body.vector(2),
  }));
  const scheme = SCHEMES.find((known) => known.id === id);
  if (!scheme || !offeredSchemes.includes(id) || scheme.keyType !== keyTypeOf(peer.leaf)) {
    const name = describe(SCHEMES, [id]);
    throw violation("illegal_parameter", `the peer signed with ${name}, which is not allowed here or not for its key`);
  }
  if (!(yield* wait(publicKey.verify(scheme.algorithm, signed, signature)))) {
    throw new TlsError("bad_proof", "the peer's signature is wrong: it does not hold the key of its certificate");
  }
  yield* checkIdentity(policy, peer);
  return peer;
}
