// The life of one certificate: found in the cache or ordered, then watched and renewed.
import { type Logger, messageOf } from "../../log.ts";
import { withDeadline } from "../deadline.ts";
import { formatTime, PkiError } from "../errors.ts";
import type { RenewalWindow } from "../issuer.ts";
import { checkOcsp, type OcspAnswer } from "../ocsp.ts";
import { backoffMs, chainEnd } from "../renewal.ts";
import type { CertificateCache } from "./cache.ts";
import type { ServedCertificate } from "./hooks.ts";
import { withLock } from "./lock.ts";
import { DEFAULT_TIMEOUT_MS, dueTime, hasNames, isInDate, lifeOf, obtain, type Wanted } from "./obtain.ts";
import { recoverStored, type StoredCertificate, saveStored } from "./stored.ts";

export interface KeeperOptions extends Wanted {
  name: string;
  cache: CertificateCache;
  ocsp?: boolean | undefined;
  log?: Logger | undefined;
  /** Throws when the certificate may no longer be ordered. */
  checkAllowed?: (() => Promise<void>) | undefined;
}

interface Held {
  readonly stored: StoredCertificate;
  saved: boolean;
  /** Revoked, or taken out of the cache. It is served until there is another, since the alternative is none. */
  withdrawn: boolean;
  window?: RenewalWindow | undefined;
  ocsp?: OcspAnswer | undefined;
  askAt: number;
}

const MINUTE = 60_000;
const HOUR = 60 * MINUTE;
/** How soon what another process did to the cache is noticed. */
const REREAD_MS = MINUTE;
const ASK_TIMEOUT_MS = 30_000;
/** A handshake that has given up still waits here, and an order can take minutes. */
const MAX_WAITING = 4096;

export class Keeper {
  readonly #options: KeeperOptions;
  readonly #closed = new AbortController();
  #held: Held | undefined;
  #round: Promise<void> | undefined;
  /** Those who wait for something to serve, or for the round to end. */
  #waiting: (() => void)[] = [];
  #failure: { error: unknown; count: number; retryAt: number } | undefined;
  #nextRoundAt = 0;
  /** In a row, each in the first third of a certificate's life. */
  #earlyRenewals = 0;

  constructor(options: KeeperOptions) {
    this.#options = options;
  }

  get busy(): boolean {
    return this.#round !== undefined;
  }

  get due(): boolean {
    return !this.#round && Date.now() >= this.#nextRoundAt;
  }

  /** The certificate, if there is one that has not expired. */
  get current(): ServedCertificate | undefined {
    const now = Date.now();
    if (!this.#held || !isInDate(this.#held.stored, now)) return undefined;
    const { stored, ocsp } = this.#held;
    const ocspStaple = ocsp?.status === "good" && now < (ocsp.nextUpdate ?? 0) ? ocsp.der : undefined;
    return { chain: stored.chain, key: stored.key, ocspStaple };
  }

  /** Waits only while there is nothing to serve. While backing off, rejects with the last error. */
  async get(): Promise<ServedCertificate> {
    if (!this.current && (this.#round || Date.now() >= (this.#failure?.retryAt ?? 0))) {
      if (this.#waiting.length >= MAX_WAITING) {
        throw new PkiError("ISSUER_UNAVAILABLE", `${MAX_WAITING} requests are waiting for ${this.#options.name}`);
      }
      void this.refresh();
      await new Promise<void>((resolve) => this.#waiting.push(resolve));
    }
    const { current } = this;
    if (current) return current;
    throw this.#failure?.error ?? new PkiError("ISSUER_UNAVAILABLE", `there is no certificate ${this.#options.name}`);
  }

  /** Rereads the cache and renews if that is due. Calls are merged, and never reject. */
  refresh(): Promise<void> {
    this.#round ??= this.#converge()
      .catch((error: unknown) => this.#backOff(error))
      .finally(() => {
        this.#round = undefined;
        this.#nextRoundAt = Math.min(Date.now() + REREAD_MS, this.#renewAt(), this.#held?.askAt ?? Infinity);
        this.#wake();
      });
    return this.#round;
  }

  /** One round, for a command that then exits: so it rejects for a failure, one to save included. */
  async runOnce(force: boolean): Promise<{ stored: StoredCertificate; renewed: boolean; renewAt: number }> {
    await this.#readCache();
    const before = this.#held;
    if (before && force) before.withdrawn = true;
    await this.#converge();
    const { stored, saved, window } = this.#held!;
    if (!saved) await saveStored(this.#options.cache, this.#options.name, stored);
    return { stored, renewed: stored !== before?.stored, renewAt: dueTime(stored, this.#options, window) };
  }

  /** Resolves once a request under way has been given up and its lock let go. */
  async close(): Promise<void> {
    this.#closed.abort(new PkiError("REQUEST_INVALID", `the certificate ${this.#options.name} is no longer kept`));
    await this.#round;
  }

  async #converge(): Promise<void> {
    await this.#readCache();
    await this.#ask();
    if (Date.now() < this.#renewAt()) return;
    const { cache, name, issuer, checkAllowed, timeoutMs = DEFAULT_TIMEOUT_MS } = this.#options;
    if (this.#held) await checkAllowed?.();
    let locked: Promise<void> | undefined;
    try {
      await withDeadline(issuer.name, timeoutMs, this.#closed.signal, (signal) => {
        // A broken cache stops a first order, which every restart would repeat, but never a renewal.
        locked = withLock(cache, name, { signal, optional: this.#held !== undefined }, () => this.#renew(signal));
        return locked;
      });
    } finally {
      await locked?.catch(() => {});
    }
  }

  async #renew(signal: AbortSignal): Promise<void> {
    // Whoever had the lock before may have done it.
    await this.#readCache();
    if (Date.now() < this.#renewAt()) return;
    const previous = this.#held?.stored;
    const stored = await obtain(this.#options, previous, signal);
    const { name, log } = this.#options;
    const notAfter = chainEnd(stored.chain);
    log?.info("obtained a certificate", { name, serial: stored.chain[0]!.serial, notAfter: formatTime(notAfter) });
    const early = previous && stored.obtainedAt - previous.obtainedAt < lifeOf(previous) / 3;
    this.#earlyRenewals = early ? this.#earlyRenewals + 1 : 0;
    const held = this.#hold(stored, false);
    await this.#save(held);
    this.#wake();
  }

  async #readCache(): Promise<void> {
    const { cache, name, names, log } = this.#options;
    const held = this.#held;
    if (held && !held.saved) return this.#save(held);
    let damaged = false;
    let found: StoredCertificate | undefined;
    try {
      found = await recoverStored(cache, name, (error) => {
        damaged = true;
        log?.warn("ignoring a cache entry", { name, error: error.message });
      });
    } catch (error) {
      if (!held) throw error;
      return log?.warn("could not read the cache", { name, error: messageOf(error) });
    }
    if (held && damaged) return this.#save(held);
    if (!found || !hasNames(found, names) || (this.current && !isInDate(found, Date.now()))) {
      if (held && !found) held.withdrawn = true;
    } else if (found.chain[0]!.serial !== held?.stored.chain[0]?.serial) {
      this.#hold(found, !damaged);
      if (this.current) this.#wake();
    }
  }

  #hold(stored: StoredCertificate, saved: boolean): Held {
    this.#failure = undefined;
    this.#held = { stored, saved, withdrawn: false, askAt: 0 };
    return this.#held;
  }

  /** A full disk must not cost the certificate: it is served from memory, and saved in a later round. */
  async #save(held: Held): Promise<void> {
    const { cache, name, log } = this.#options;
    try {
      await saveStored(cache, name, held.stored);
      held.saved = true;
    } catch (error) {
      held.saved = false;
      log?.error("could not save a certificate; a restart would order another", { name, error: messageOf(error) });
    }
  }

  /** Asks the issuer when to renew, and the OCSP responder whether it is revoked. No answer changes nothing. */
  async #ask(): Promise<void> {
    const held = this.#held;
    if (!held || Date.now() < held.askAt) return;
    held.askAt = Date.now() + HOUR;
    if (!this.current) return;
    const { issuer, ocsp = true, name, log } = this.#options;
    const { chain } = held.stored;
    const ask = async <T>(what: string, work: (signal: AbortSignal) => Promise<T>): Promise<T | undefined> => {
      try {
        return await withDeadline(what, ASK_TIMEOUT_MS, this.#closed.signal, work);
      } catch (error) {
        if (!this.#closed.signal.aborted) log?.warn(`could not ask ${what}`, { name, error: messageOf(error) });
        return undefined;
      }
    };
    if (Date.now() >= (held.window?.recheckAt ?? 0)) {
      held.window = (await ask(issuer.name, async (signal) => issuer.renewalWindow?.(chain, signal))) ?? held.window;
    }
    if (ocsp && chain.length > 1) {
      held.ocsp = (await ask("the OCSP responder", (signal) => checkOcsp(chain, { signal }))) ?? held.ocsp;
    }
    if (held.ocsp?.status === "revoked") {
      log?.warn("the certificate has been revoked, and will be replaced", { name });
      held.withdrawn = true;
    }
    const halfway = held.ocsp?.nextUpdate ? (held.ocsp.thisUpdate + held.ocsp.nextUpdate) / 2 : Infinity;
    const soonest = Math.min(Date.now() + HOUR, halfway, held.window?.recheckAt ?? Infinity);
    held.askAt = soonest > Date.now() ? Math.max(soonest, Date.now() + MINUTE) : Date.now() + 10 * MINUTE;
  }

  #renewAt(): number {
    const held = this.#held;
    const retryAt = this.#failure?.retryAt ?? 0;
    if (!held) return retryAt;
    const due = held.withdrawn || !this.current ? 0 : dueTime(held.stored, this.#options, held.window);
    // Advice that always says "now" must not turn into a stream of orders.
    const rest = Math.min(lifeOf(held.stored) / 4, 1000 * 4 ** (this.#earlyRenewals - 1));
    return Math.max(due, this.#earlyRenewals > 0 ? held.stored.obtainedAt + rest : 0, retryAt);
  }

  #backOff(error: unknown): void {
    const now = Date.now();
    const count = (this.#failure?.count ?? 0) + 1;
    const left = this.current ? chainEnd(this.current.chain) - now : Infinity;
    const known = error instanceof PkiError ? error : undefined;
    // Public CAs block an account after a few failed validations an hour, so refusals back off much faster.
    const [step, ceiling] = known?.code === "ISSUER_REFUSED" ? [2 * count + 1, HOUR] : [count + 1, 5 * MINUTE];
    const wait = backoffMs(step, Math.random, Math.min(ceiling, Math.max(1000, left / 4)));
    const retryInMs = Math.max(wait, Math.min(known?.retryAfterMs ?? 0, 24 * HOUR));
    this.#failure = { error, count, retryAt: now + retryInMs };
    if (this.#held) this.#held.askAt = Math.max(this.#held.askAt, now + Math.min(retryInMs, MINUTE));
    if (this.#closed.signal.aborted) return;
    const { name, log } = this.#options;
    log?.warn("could not get a certificate", { name, error: messageOf(error), retryInMs });
  }

  #wake(): void {
    for (const resolve of this.#waiting.splice(0)) resolve();
  }
}
