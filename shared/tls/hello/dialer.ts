import { TlsError, type TlsErrorCode } from "../errors.ts";
import type { AlertName } from "../registry.ts";
import { chromeHello, firefoxHello, randomHello } from "./presets.ts";
import type { HelloSpec } from "./spec.ts";

const MAX_REMEMBERED = 1024;

/** Another hello would change none of these, and trying one could hide an attack. */
const FINAL_CODES: readonly TlsErrorCode[] = [
  "expired",
  "not_yet_valid",
  "unknown_root",
  "bad_certificate",
  "wrong_identity",
  "revoked",
  "rejected",
  "bad_proof",
  "internal",
];
const FINAL_ALERTS: readonly (AlertName | undefined)[] = ["certificate_required", "unknown_ca", "bad_certificate"];
/** What a server or a middlebox does to a hello that it dislikes, as a socket reports it. */
const CUT_OFF = ["ECONNRESET", "EPIPE"];

/** Tries several hellos on a server, and remembers the one that worked. */
export class Dialer {
  readonly #hellos: readonly HelloSpec[];
  /** Least recently used first. */
  readonly #worked = new Map<string, HelloSpec>();

  constructor(hellos: readonly HelloSpec[] = [chromeHello, firefoxHello, randomHello()]) {
    if (hellos.length === 0) throw new TypeError("a dialer needs at least one hello");
    this.#hellos = [...hellos];
  }

  /**
   * Calls `attempt` with each hello until one resolves. It must open a new transport and finish the handshake on it.
   * Rejects with an AggregateError when none does, or at once with an error that no other hello could mend.
   */
  async dial<T>(server: string, attempt: (hello: HelloSpec) => Promise<T>): Promise<T> {
    const known = this.#worked.get(server);
    const errors: Error[] = [];
    for (const hello of new Set(known ? [known, ...this.#hellos] : this.#hellos)) {
      try {
        const result = await attempt(hello);
        this.#remember(server, hello);
        return result;
      } catch (error) {
        if (!mayBeTheHello(error)) throw error;
        errors.push(error);
      }
    }
    throw new AggregateError(errors, `${server} took none of ${errors.length} hellos: ${errors.at(-1)!.message}`);
  }

  #remember(server: string, hello: HelloSpec): void {
    this.#worked.delete(server);
    this.#worked.set(server, hello);
    if (this.#worked.size > MAX_REMEMBERED) this.#worked.delete(this.#worked.keys().next().value!);
  }
}

function mayBeTheHello(error: unknown): error is Error {
  if (error instanceof TlsError) return !FINAL_CODES.includes(error.code) && !FINAL_ALERTS.includes(error.alert);
  return error instanceof Error && "code" in error && CUT_OFF.includes(String(error.code));
}
