import { sameBytes } from "../crypto/bytes.ts";
import {
  andThen,
  type CryptoProvider,
  isPromise,
  type MaybePromise,
  type PublicKey as VerifyingKey,
} from "../crypto/provider.ts";
import { keyFault } from "./algorithms.ts";
import { type Certificate, describeCertificate, isSelfIssued, namesAsIssuer, parseCertificate } from "./certificate.ts";
import { PkiError, quote } from "./errors.ts";
import { toLatin1 } from "./latin1.ts";
import { checkPath, type PathRules, type Usage } from "./path-checks.ts";

export type { Usage };

export interface TrustOptions {
  /** Accepts a certificate this long before it starts, for CAs that do not backdate. Its end is never stretched. */
  leewayMs?: number | undefined;
}

export interface VerifyOptions {
  /** Milliseconds since 1970. */
  now: number;
  /** Without it, key usages of the leaf are not checked. */
  usage?: Usage | undefined;
}

/** A chain that leads to a trusted root. Whom it names is still to be checked. */
export interface VerifiedChain {
  readonly leaf: Certificate;
  /** The leaf's key, already imported. */
  readonly key: VerifyingKey;
  readonly root: Certificate;
  /** From the leaf to the root. */
  readonly path: readonly Certificate[];
  /** When every certificate in the path is valid. */
  readonly notBefore: number;
  readonly notAfter: number;
}

// A stranger chooses the chain, so these bound the work that one can cause.
const MAX_CHAIN_CERTIFICATES = 10;
const MAX_SIGNATURE_CHECKS = 16;
const MAX_CACHED_CHAINS = 256;
/** A peer can pad its chain with anything. Such a chain is verified, but not kept. */
const MAX_CACHED_CHAIN_BYTES = 8192;

/** Yields each signature check, so that one search serves providers that answer at once and those that answer later. */
type Search<T> = Generator<MaybePromise<boolean>, T, boolean>;

interface SearchState extends PathRules {
  readonly intermediates: readonly Certificate[];
  checksLeft: number;
  fault?: PkiError;
}

/** A fixed set of roots, and the chains already verified against them. When the roots change, make a new one. */
export class TrustBundle {
  readonly roots: readonly Certificate[];
  readonly #provider: Pick<CryptoProvider, "importPublicKey">;
  readonly #leewayMs: number;
  readonly #keys = new WeakMap<Certificate, VerifyingKey>();
  readonly #cache = new Map<string, { presented: readonly Certificate[]; verified: VerifiedChain }>();

  constructor(
    roots: readonly Certificate[],
    provider: Pick<CryptoProvider, "importPublicKey">,
    options: TrustOptions = {},
  ) {
    this.#leewayMs = options.leewayMs ?? 0;
    this.roots = [...roots];
    this.#provider = provider;
  }

  /** `chain` is the leaf, then intermediates in any order. Throws, or rejects with, a PkiError. */
  verify(chain: readonly Uint8Array[], options: VerifyOptions): MaybePromise<VerifiedChain> {
    if (chain.length === 0) throw new PkiError("NO_CERTIFICATE", "no certificate was presented");
    if (chain.length > MAX_CHAIN_CERTIFICATES) {
      throw new PkiError("PATH_TOO_LONG", `the chain has more than ${MAX_CHAIN_CERTIFICATES} certificates`);
    }
    // A certificate ends in its signature, which is as good as a hash for finding the entry. The bytes then decide.
    const slot = `${options.usage}${toLatin1(chain[0]!.subarray(-16))}`;
    const cached = this.#cache.get(slot);
    if (cached && isSameChain(cached.presented, chain) && isCurrent(cached.verified, options.now)) {
      this.#remember(slot, cached.presented, cached.verified);
      return cached.verified;
    }

    const presented = chain.map(parseCertificate);
    return andThen(run(this.#search(presented, options)), (verified) => {
      const size = presented.reduce((sum, { der }) => sum + der.length, 0);
      if (size <= MAX_CACHED_CHAIN_BYTES) this.#remember(slot, presented, verified);
      return verified;
    });
  }

  /** A Map keeps insertion order, so its first entry is the one unused for longest. */
  #remember(slot: string, presented: readonly Certificate[], verified: VerifiedChain): void {
    this.#cache.delete(slot);
    this.#cache.set(slot, { presented, verified });
    if (this.#cache.size > MAX_CACHED_CHAINS) this.#cache.delete(this.#cache.keys().next().value!);
  }

  *#search(presented: readonly Certificate[], { now, usage }: VerifyOptions): Search<VerifiedChain> {
    const leaf = presented[0]!;
    const state: SearchState = {
      now,
      usage,
      leewayMs: this.#leewayMs,
      intermediates: presented.slice(1),
      checksLeft: MAX_SIGNATURE_CHECKS,
    };
    const pinned = this.roots.some(({ der }) => sameBytes(der, leaf.der));
    if (pinned) checkPath([leaf], state);
    const path = pinned ? [leaf] : yield* this.#extend([leaf], state);
    if (!path) throw state.fault;
    return {
      leaf,
      key: this.#keyOf(leaf),
      root: path.at(-1)!,
      path,
      notBefore: Math.max(...path.map(({ notBefore }) => notBefore)),
      notAfter: Math.min(...path.map(({ notAfter }) => notAfter)),
    };
  }

  /** Depth first, roots first. Two CAs may share a name, as Tresor's roots do, so a dead end is not yet a failure. */
  *#extend(path: readonly Certificate[], state: SearchState): Search<readonly Certificate[] | undefined> {
    const last = path.at(-1)!;
    const isCandidate = (other: Certificate): boolean => namesAsIssuer(last, other) && !path.includes(other);
    const roots = this.roots.filter(isCandidate);
    const candidates = [...roots, ...state.intermediates.filter(isCandidate)];
    if (candidates.length === 0) noteFault(state, unknownIssuer(last));

    for (const issuer of candidates) {
      const longer = [...path, issuer];
      try {
        if (state.checksLeft-- <= 0) throw new PkiError("PATH_TOO_LONG", "the chain has too many possible paths");
        if (!(yield this.#isSignedBy(last, issuer))) throw badSignature(last, issuer);
        if (roots.includes(issuer)) {
          checkPath(longer, state);
          return longer;
        }
        const found = yield* this.#extend(longer, state);
        if (found) return found;
      } catch (error) {
        if (!(error instanceof PkiError)) throw error;
        noteFault(state, error);
      }
    }
    return undefined;
  }

  #isSignedBy(certificate: Certificate, issuer: Certificate): MaybePromise<boolean> {
    const { signatureAlgorithm: algorithm, signedBytes, signature } = certificate;
    if (algorithm.name === "unsupported") {
      const message = `${describeCertificate(certificate)} is signed by ${algorithm.description}, which is not supported`;
      throw new PkiError("CERTIFICATE_UNSUPPORTED", message);
    }
    return this.#keyOf(issuer).verify(algorithm, signedBytes, signature);
  }

  #keyOf(certificate: Certificate): VerifyingKey {
    const fault = keyFault(certificate.publicKey);
    if (fault) throw new PkiError("CERTIFICATE_UNSUPPORTED", `${describeCertificate(certificate)} has ${fault}`);
    try {
      const key = this.#keys.get(certificate) ?? this.#provider.importPublicKey(certificate.publicKey.spki);
      this.#keys.set(certificate, key);
      return key;
    } catch {
      throw new PkiError("CERTIFICATE_MALFORMED", `${describeCertificate(certificate)} has an invalid public key`);
    }
  }
}

function run<T>(search: Search<T>, answer = false): MaybePromise<T> {
  for (let step = search.next(answer); ; step = search.next(step.value as boolean)) {
    if (step.done) return step.value;
    if (isPromise(step.value)) return step.value.then((later) => run(search, later));
  }
}

function isSameChain(known: readonly Certificate[], chain: readonly Uint8Array[]): boolean {
  return known.length === chain.length && known.every(({ der }, i) => sameBytes(der, chain[i]!));
}

function isCurrent({ notBefore, notAfter }: VerifiedChain, now: number): boolean {
  return now >= notBefore && now <= notAfter;
}

/** Of several dead ends, the one that came nearest to a root says most. */
function noteFault(state: SearchState, fault: PkiError): void {
  const rank = ({ code }: PkiError): number => ({ UNKNOWN_ISSUER: 0, BAD_SIGNATURE: 1 })[code as string] ?? 2;
  if (!state.fault || rank(fault) > rank(state.fault)) state.fault = fault;
}

function unknownIssuer(certificate: Certificate): PkiError {
  const why = isSelfIssued(certificate)
    ? "is self-signed, and is not a trusted root"
    : `was issued by ${quote(certificate.issuer.text)}, whose key is neither a trusted root's nor in the chain`;
  return new PkiError("UNKNOWN_ISSUER", `${describeCertificate(certificate)} ${why}`);
}

function badSignature(certificate: Certificate, issuer: Certificate): PkiError {
  const why = "it was altered, or comes from another CA of that name";
  const message = `${describeCertificate(certificate)} is not signed by the key of ${quote(issuer.subject.text)}: ${why}`;
  return new PkiError("BAD_SIGNATURE", message);
}
