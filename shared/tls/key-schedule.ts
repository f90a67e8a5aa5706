// RFC 8446 §7.1 and §7.5.
import { concat, EMPTY } from "../crypto/bytes.ts";
import { type CryptoProvider, HASH_LENGTHS, type HashName } from "../crypto/provider.ts";

const LABEL_PREFIX = "tls13 ";

/** An HkdfLabel, then HKDF's counter. Written out, since a handshake makes some twenty of them a side. */
function firstBlockInput(label: string, context: Uint8Array, length: number): Uint8Array {
  const input = new Uint8Array(5 + LABEL_PREFIX.length + label.length + context.length);
  let at = 0;
  input[at++] = length >> 8;
  input[at++] = length;
  input[at++] = LABEL_PREFIX.length + label.length;
  for (let i = 0; i < LABEL_PREFIX.length; i++) input[at++] = LABEL_PREFIX.charCodeAt(i);
  for (let i = 0; i < label.length; i++) input[at++] = label.charCodeAt(i);
  input[at++] = context.length;
  input.set(context, at);
  input[input.length - 1] = 1;
  return input;
}

/** HKDF (RFC 5869) with TLS's labels, for one hash. */
export class Kdf {
  static readonly #known = new WeakMap<CryptoProvider, Partial<Record<HashName, Kdf>>>();

  readonly provider: CryptoProvider;
  readonly hash: HashName;
  readonly length: number;
  readonly zeros: Uint8Array;
  readonly emptyHash: Uint8Array;
  /** The first stage of the schedule is the same in every handshake without a pre-shared key. */
  readonly saltWithoutPsk: Uint8Array;

  static of(provider: CryptoProvider, hash: HashName): Kdf {
    let byHash = Kdf.#known.get(provider);
    if (!byHash) {
      byHash = {};
      Kdf.#known.set(provider, byHash);
    }
    byHash[hash] ??= new Kdf(provider, hash);
    return byHash[hash];
  }

  private constructor(provider: CryptoProvider, hash: HashName) {
    this.provider = provider;
    this.hash = hash;
    this.length = HASH_LENGTHS[hash];
    this.zeros = new Uint8Array(this.length);
    this.emptyHash = provider.hash(hash, EMPTY);
    this.saltWithoutPsk = this.expand(this.extract(this.zeros, this.zeros), "derived", this.emptyHash);
  }

  extract(salt: Uint8Array, material: Uint8Array): Uint8Array {
    return this.provider.hmac(this.hash, salt, material);
  }

  /** HKDF-Expand-Label. */
  expand(secret: Uint8Array, label: string, context: Uint8Array, length: number = this.length): Uint8Array {
    const input = firstBlockInput(label, context, length);
    let block = this.provider.hmac(this.hash, secret, input);
    let output = block;
    for (let counter = 2; output.length < length; counter++) {
      block = this.provider.hmac(this.hash, secret, concat(block, input.with(-1, counter)));
      output = concat(output, block);
    }
    if (output.length === length) return output;
    // Not subarray, which makes V8 move a small array off its heap.
    const cut = new Uint8Array(length);
    for (let i = 0; i < length; i++) cut[i] = output[i]!;
    output.fill(0);
    return cut;
  }

  /** The contents of a Finished message, or a binder. */
  finished(secret: Uint8Array, transcriptHash: Uint8Array): Uint8Array {
    const key = this.expand(secret, "finished", EMPTY);
    const proof = this.provider.hmac(this.hash, key, transcriptHash);
    key.fill(0);
    return proof;
  }

  export(secret: Uint8Array, label: string, context: Uint8Array, length: number): Uint8Array {
    if (!Number.isInteger(length) || length < 1 || length > 255 * this.length) {
      throw new RangeError(`the length of keying material must be from 1 to ${255 * this.length}`);
    }
    if (!/^[ -~]{1,249}$/.test(label)) throw new RangeError("an exporter label must be 1 to 249 ASCII characters");
    const labelSecret = this.expand(secret, label, this.emptyHash);
    const material = this.expand(labelSecret, "exporter", this.provider.hash(this.hash, context), length);
    labelSecret.fill(0);
    return material;
  }
}

/** Moves from the early secret to the handshake secret to the master secret. */
export class KeySchedule {
  readonly kdf: Kdf;
  /** Every secret made here is added, for its owner to wipe. */
  readonly #secrets: Uint8Array[];
  #stage: Uint8Array | undefined;

  constructor(kdf: Kdf, secrets: Uint8Array[], psk?: Uint8Array) {
    this.kdf = kdf;
    this.#secrets = secrets;
    this.#stage = psk && this.#keep(kdf.extract(kdf.zeros, psk));
  }

  binder(transcriptHash: Uint8Array): Uint8Array {
    return this.kdf.finished(this.derive("res binder", this.kdf.emptyHash), transcriptHash);
  }

  /** Mixes in the key exchange's secret the first time, and nothing the second. */
  advance(sharedSecret?: Uint8Array): void {
    const salt = this.#stage ? this.derive("derived", this.kdf.emptyHash) : this.kdf.saltWithoutPsk;
    this.#stage = this.#keep(this.kdf.extract(salt, sharedSecret ? this.#keep(sharedSecret) : this.kdf.zeros));
  }

  derive(label: string, transcriptHash: Uint8Array): Uint8Array {
    return this.#keep(this.kdf.expand(this.#stage!, label, transcriptHash));
  }

  #keep(secret: Uint8Array): Uint8Array {
    this.#secrets.push(secret);
    return secret;
  }
}
