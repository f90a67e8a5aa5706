// Whether the peer's certificate is good, and is the one expected.
import type { MaybePromise, PublicKey } from "../../crypto/provider.ts";
import { type Certificate, parseCertificate } from "../../pki/certificate.ts";
import { PkiError, type PkiErrorCode } from "../../pki/errors.ts";
import { asTlsError, TlsError, type TlsErrorCode } from "../errors.ts";
import type { PresentedChain } from "../messages/certificate.ts";
import type { AlertName } from "../registry.ts";
import type { CommonOptions, Peer } from "../types.ts";
import { type Flow, timeOf, wait } from "./context.ts";

/** What one side demands of the other. */
export interface PeerPolicy {
  options: CommonOptions;
  /** The peer's role. */
  usage: "client" | "server";
  verifyChain: boolean;
  checkIdentity?(peer: Peer): MaybePromise<void>;
}

/** Bounds the parsing that a peer can ask for where no TrustBundle does. */
const MAX_UNVERIFIED_CERTIFICATES = 16;

export function* checkChain(
  { options, usage, verifyChain }: PeerPolicy,
  presented: PresentedChain,
): Flow<{ peer: Peer; publicKey: PublicKey }> {
  const { ocspStaple, scts } = presented;
  try {
    if (!verifyChain) {
      const chain = presented.chain.slice(0, MAX_UNVERIFIED_CERTIFICATES).map(parseCertificate);
      const leaf = chain[0]!;
      const peer = { leaf, chain, root: undefined, notAfter: leaf.notAfter, ocspStaple, scts };
      return { peer, publicKey: options.provider.importPublicKey(leaf.publicKey.spki) };
    }
    const verified = yield* wait(options.roots!.verify(presented.chain, { now: timeOf(options), usage }));
    const { leaf, root, notAfter, path } = verified;
    // A pinned leaf is its own root.
    const chain = path.length > 1 ? path.slice(0, -1) : path;
    return { peer: { leaf, chain, root, notAfter, ocspStaple, scts }, publicKey: verified.key };
  } catch (error) {
    throw refusal(error, "bad_certificate", leafIfReadable(presented));
  }
}

export function* checkIdentity(policy: PeerPolicy, peer: Peer): Flow<void> {
  yield* askHook(() => policy.checkIdentity?.(peer), "wrong_identity", peer);
  yield* askHook(() => policy.options.verifyPeer?.(peer), "rejected", peer);
}

export function* askHook(hook: () => unknown, code: TlsErrorCode, peer: Peer | undefined): Flow<void> {
  try {
    // Hooks refuse by throwing. One that answers with false or an Error surely meant to refuse as well.
    const answer = yield* wait(hook());
    if (answer instanceof Error) throw answer;
    if (answer === false) throw new Error("a verification hook refused the peer");
  } catch (error) {
    throw refusal(error, code, peer?.leaf);
  }
}

/** The peer of an earlier handshake, if it would pass today. If not, a full handshake lets it try again. */
export function* recheckPeer(policy: PeerPolicy, presented: PresentedChain): Flow<Peer | undefined> {
  try {
    const { peer } = yield* checkChain(policy, presented);
    yield* checkIdentity(policy, peer);
    return peer;
  } catch {
    return undefined;
  }
}

export function presentedBy({ chain, ocspStaple, scts }: Peer): PresentedChain {
  return { chain: chain.map(({ der }) => der), ocspStaple, scts };
}

const CAUSES: Partial<Record<PkiErrorCode, [TlsErrorCode, AlertName?]>> = {
  CERTIFICATE_EXPIRED: ["expired"],
  CERTIFICATE_NOT_YET_VALID: ["not_yet_valid"],
  UNKNOWN_ISSUER: ["unknown_root"],
  NAME_MISMATCH: ["wrong_identity"],
  CERTIFICATE_UNSUPPORTED: ["bad_certificate", "unsupported_certificate"],
  UNKNOWN_CRITICAL_EXTENSION: ["bad_certificate", "unsupported_certificate"],
  WRONG_KEY_USAGE: ["bad_certificate", "unsupported_certificate"],
};

function refusal(cause: unknown, otherwise: TlsErrorCode, certificate: Certificate | undefined): TlsError {
  const [code, alert] = (cause instanceof PkiError && CAUSES[cause.code]) || [otherwise];
  const error = alert ? new TlsError(code, (cause as Error).message, { alert, cause }) : asTlsError(cause, code);
  error.certificate ??= certificate;
  return error;
}

function leafIfReadable({ chain }: PresentedChain): Certificate | undefined {
  try {
    return parseCertificate(chain[0]!);
  } catch {
    return undefined;
  }
}
