import { sameBytes } from "../../crypto/bytes.ts";
import { AEAD_TAG_LENGTH, type Aead, type CryptoProvider } from "../../crypto/provider.ts";
import { Kdf } from "../key-schedule.ts";
import { encode } from "../messages/wire.ts";
import type { TicketSealer } from "../types.ts";
import { MAX_SESSION_AGE_MS } from "./limits.ts";

// A ticket is: version, key name, salt, sealed state, tag. Each has an AES key of its own, derived from the salt, so
// servers that share a ticket key need not agree on nonces.
const VERSION = 1;
const NAME_LENGTH = 8;
const SALT_LENGTH = 16;
const HEADER_LENGTH = 1 + NAME_LENGTH + SALT_LENGTH;
const KEY_LENGTH = 32;
const ZERO_IV = new Uint8Array(12);
const ROTATION_MS = 24 * 3_600_000;

interface Key {
  name: Uint8Array;
  secret: Uint8Array;
  createdAt: number;
}

/** A server's ticket keys. Left alone, it makes a key a day and forgets each when its last ticket has expired. */
export class TicketKeys implements TicketSealer {
  readonly #kdf: Kdf;
  /** Newest first. */
  #keys: Key[] = [];
  #rotates = true;

  constructor(provider: CryptoProvider, keys?: readonly Uint8Array[]) {
    this.#kdf = Kdf.of(provider, "sha256");
    if (keys) this.setKeys(keys);
  }

  /** Shares keys between servers, and leaves rotation to the caller. The first seals; all of them open. */
  setKeys(keys: readonly Uint8Array[]): void {
    if (keys.length === 0 || keys.some((key) => key.length < KEY_LENGTH)) {
      throw new RangeError(`give one or more ticket keys, each of at least ${KEY_LENGTH} random bytes`);
    }
    for (const { secret } of this.#keys) secret.fill(0);
    this.#keys = keys.map((key) => this.#keyFrom(key, 0));
    this.#rotates = false;
  }

  seal(state: Uint8Array, now: number): Uint8Array {
    this.#forgetOldKeys(now);
    if (this.#rotates && !(this.#keys[0] && now - this.#keys[0].createdAt < ROTATION_MS)) {
      const material = this.#kdf.provider.random(KEY_LENGTH);
      this.#keys.unshift(this.#keyFrom(material, now));
      material.fill(0);
    }
    const key = this.#keys[0]!;
    const salt = this.#kdf.provider.random(SALT_LENGTH);
    const ticket = encode([VERSION, key.name, salt, state, new Uint8Array(AEAD_TAG_LENGTH)]);
    this.#withCipher(key, salt, (aead) => aead.seal(ticket, 0, HEADER_LENGTH, HEADER_LENGTH + state.length, 0));
    return ticket;
  }

  open(ticket: Uint8Array, now: number): Uint8Array | undefined {
    this.#forgetOldKeys(now);
    const end = ticket.length - AEAD_TAG_LENGTH;
    const key = this.#keys.find(({ name }) => sameBytes(name, ticket.subarray(1, 1 + NAME_LENGTH)));
    if (!key || ticket[0] !== VERSION || end < HEADER_LENGTH) return undefined;
    const copy = encode(ticket);
    const salt = ticket.subarray(1 + NAME_LENGTH, HEADER_LENGTH);
    const genuine = this.#withCipher(key, salt, (aead) => aead.open(copy, 0, HEADER_LENGTH, end, 0));
    return genuine ? copy.subarray(HEADER_LENGTH, end) : undefined;
  }

  #keyFrom(material: Uint8Array, createdAt: number): Key {
    const secret = this.#kdf.extract(this.#kdf.zeros, material);
    return { secret, name: this.#kdf.expand(secret, "ticket name", this.#kdf.emptyHash, NAME_LENGTH), createdAt };
  }

  #forgetOldKeys(now: number): void {
    const isSpent = (key: Key | undefined): boolean => !!key && now - key.createdAt >= ROTATION_MS + MAX_SESSION_AGE_MS;
    while (this.#rotates && isSpent(this.#keys.at(-1))) this.#keys.pop()!.secret.fill(0);
  }

  #withCipher<T>(key: Key, salt: Uint8Array, use: (aead: Aead) => T): T {
    const ticketKey = this.#kdf.expand(key.secret, "ticket key", salt);
    const aead = this.#kdf.provider.aead("aes-256-gcm", ticketKey, ZERO_IV);
    ticketKey.fill(0);
    try {
      return use(aead);
    } finally {
      aead.destroy();
    }
  }
}
