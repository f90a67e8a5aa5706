import { EMPTY } from "../../crypto/bytes.ts";
import type { CryptoProvider } from "../../crypto/provider.ts";
import { violation } from "../errors.ts";
import { MESSAGE_HEADER_LENGTH } from "./wire.ts";

/** The protocol allows 16 MiB, which a stranger could make us hold. Long certificate chains fit well within this. */
export const MAX_MESSAGE_LENGTH = 128 * 1024;

/** Puts handshake messages together, however they were split or joined across records. */
export class MessageBuffer {
  readonly #provider: CryptoProvider;
  #bytes = EMPTY;
  #start = 0;
  #end = 0;

  constructor(provider: CryptoProvider) {
    this.#provider = provider;
  }

  get empty(): boolean {
    return this.#start === this.#end;
  }

  push(fragment: Uint8Array): void {
    if (this.#end + fragment.length > this.#bytes.length) {
      // Messages already taken are views of the old storage, so it is never reused. Doubling keeps copying linear.
      const waiting = this.#bytes.subarray(this.#start, this.#end);
      this.#bytes = this.#provider.allocate(2 * waiting.length + fragment.length);
      this.#bytes.set(waiting);
      this.#start = 0;
      this.#end = waiting.length;
    }
    this.#bytes.set(fragment, this.#end);
    this.#end += fragment.length;
  }

  /** The next whole message, with its header. */
  take(): Uint8Array | undefined {
    const bytes = this.#bytes;
    const start = this.#start;
    if (this.#end - start < MESSAGE_HEADER_LENGTH) return undefined;
    const length = (bytes[start + 1]! << 16) | (bytes[start + 2]! << 8) | bytes[start + 3]!;
    if (length > MAX_MESSAGE_LENGTH) {
      throw violation(
        "decode_error",
        `a handshake message of ${length} bytes is over the limit, ${MAX_MESSAGE_LENGTH}`,
      );
    }
    if (this.#end - start < MESSAGE_HEADER_LENGTH + length) return undefined;
    this.#start += MESSAGE_HEADER_LENGTH + length;
    return bytes.subarray(start, this.#start);
  }

  /** RFC 8446 §5.1: what came under the old keys must not be read as if it had come under the new. */
  checkEmptyAtKeyChange(): void {
    if (!this.empty) throw violation("unexpected_message", "handshake data runs across a change of keys");
  }
}
