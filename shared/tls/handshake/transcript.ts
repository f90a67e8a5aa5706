import type { RunningHash } from "../../crypto/provider.ts";
import type { Kdf } from "../key-schedule.ts";
import { encode, message } from "../messages/wire.ts";
import { MessageType } from "../registry.ts";

/** RFC 8446 §4.4.1. Messages wait here until the first hash is wanted, because the suite says which hash that is. */
export class Transcript {
  #waiting: Uint8Array[] = [];
  #running: RunningHash | undefined;
  #latest: Uint8Array | undefined;

  add(raw: Uint8Array): void {
    this.#waiting.push(raw);
  }

  hash(kdf: Kdf): Uint8Array {
    if (this.#latest && this.#waiting.length === 0) return this.#latest;
    this.#running ??= kdf.provider.runningHash(kdf.hash);
    for (const raw of this.#waiting) this.#running.update(raw);
    this.#waiting = [];
    this.#latest = this.#running.digest();
    return this.#latest;
  }

  /** What a binder covers: the hellos so far and `more`, short of the binders at the end (RFC 8446 §4.2.11.2). */
  hashForBinder(kdf: Kdf, bindersLength: number, ...more: Uint8Array[]): Uint8Array {
    return kdf.provider.hash(kdf.hash, encode([this.#waiting, more]).subarray(0, -bindersLength));
  }

  /** After a HelloRetryRequest, the first ClientHello counts only by its hash. */
  collapseFirstHello(kdf: Kdf): void {
    this.#waiting[0] = message(MessageType.MessageHash, kdf.provider.hash(kdf.hash, this.#waiting[0]!));
  }
}
