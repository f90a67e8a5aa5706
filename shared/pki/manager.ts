import { type Logger, messageOf } from "../log.ts";
import { createCsr, listAltNames, type Names } from "./csr.ts";
import { withDeadline } from "./deadline.ts";
import { formatTime, PkiError } from "./errors.ts";
import type { Issuer } from "./issuer.ts";
import {
  DEFAULT_KEY_TYPE,
  isSameKey,
  type KeyPair,
  type KeyType,
  type PrivateKey,
  publicKeyOf,
  withAcceptedKey,
} from "./keys.ts";
import { backoffMs, chainEnd, MAX_BACKOFF_MS, renewalTime } from "./renewal.ts";

export interface CertificateSpec {
  names: Names;
  lifetimeMs: number;
  /** Gives way to another type if the issuer answers that it signs only that. */
  keyType?: KeyType | undefined;
}

export interface Credential extends KeyPair {
  readonly id: string;
  /** When the first certificate of the chain ends. */
  readonly notAfter: number;
  readonly renewAt: number;
}

export interface ManagerOptions {
  issuer: Pick<Issuer, "issue">;
  log?: Logger | undefined;
  /** Wall time. */
  now?: (() => number) | undefined;
  random?: (() => number) | undefined;
  /** For one request to the issuer. */
  timeoutMs?: number | undefined;
}

export type RotationListener = (credential: Credential) => void;

interface Entry {
  readonly id: string;
  spec: CertificateSpec;
  /** The type that the issuer asked for in place of the spec's. */
  issuerKeyType?: KeyType | undefined;
  credential?: Credential;
  /** The credential predates a change of spec or a forced renewal. */
  outdated: boolean;
  attempt?: { result: Promise<Credential>; cancel: AbortController } | undefined;
  failure?: { error: unknown; count: number } | undefined;
  dueAt: number;
}

/** Timers stand still during a suspend and ignore changes to the clock, so wall time is looked at this often. */
const CHECK_INTERVAL_MS = 1000;
const DEFAULT_TIMEOUT_MS = 90_000;
const FUTILE_RENEWAL_GAP_MS = 20_000;

/** Keeps certificates fresh. Each renewal makes a new key, which never leaves this process. */
export class CertificateManager {
  readonly #options: ManagerOptions;
  readonly #now: () => number;
  readonly #entries = new Map<string, Entry>();
  readonly #listeners = new Map<string, Set<RotationListener>>();
  #timer: NodeJS.Timeout | undefined;
  #lastCheck = 0;
  #closed = false;

  constructor(options: ManagerOptions) {
    this.#options = options;
    this.#now = options.now ?? (() => Date.now());
  }

  /**
   * The current certificate for `id`, obtained if there is none or the spec has changed. From then on it is renewed,
   * and after a failure tried again, until `release`. While backing off, this rejects with the last error.
   */
  async issue(id: string, spec: CertificateSpec): Promise<Credential> {
    if (this.#closed) throw new PkiError("REQUEST_INVALID", "the certificate manager is closed");
    let entry = this.#entries.get(id);
    if (!entry) {
      entry = { id, spec, outdated: true, dueAt: 0 };
      this.#entries.set(id, entry);
      this.#timer ??= setInterval(() => this.#renewDue(), CHECK_INTERVAL_MS).unref();
    } else if (specKey(entry.spec) !== specKey(spec)) {
      entry.spec = spec;
      return this.renew(id);
    }
    const now = this.#now();
    if (entry.credential && !entry.outdated && now < entry.credential.notAfter) return entry.credential;
    if (entry.attempt) return entry.attempt.result;
    if (entry.failure && now < entry.dueAt) throw entry.failure.error;
    return this.#start(entry);
  }

  /** Renews now, as when the issuer has changed. A request already under way is dropped: its answer may be stale. */
  async renew(id: string): Promise<Credential> {
    const entry = this.#entries.get(id);
    if (!entry) throw new PkiError("REQUEST_INVALID", `no certificate "${id}" has been issued`);
    entry.outdated = true;
    entry.issuerKeyType = undefined;
    return this.#start(entry);
  }

  /** The latest certificate, even if it has expired. */
  get(id: string): Credential | undefined {
    return this.#entries.get(id)?.credential;
  }

  list(): Credential[] {
    return [...this.#entries.values()].flatMap(({ credential }) => credential ?? []);
  }

  /** Why the latest request for `id` failed; undefined once one has succeeded. */
  lastError(id: string): unknown {
    return this.#entries.get(id)?.failure?.error;
  }

  /** Calls `listener` with each new certificate for `id`, the first included. Returns a function that unsubscribes. */
  subscribe(id: string, listener: RotationListener): () => void {
    const listeners = this.#listeners.get(id) ?? new Set();
    this.#listeners.set(id, listeners.add(listener));
    return () => {
      if (listeners.delete(listener) && listeners.size === 0) this.#listeners.delete(id);
    };
  }

  /** Forgets a certificate and stops renewing it. */
  release(id: string): void {
    const entry = this.#entries.get(id);
    if (!entry) return;
    this.#entries.delete(id);
    entry.attempt?.cancel.abort(new PkiError("REQUEST_INVALID", `certificate "${id}" was released`));
    entry.attempt = undefined;
  }

  close(): void {
    this.#closed = true;
    clearInterval(this.#timer);
    for (const id of this.#entries.keys()) this.release(id);
  }

  #renewDue(): void {
    const now = this.#now();
    const setBackBy = Math.max(0, this.#lastCheck - now);
    this.#lastCheck = now;
    for (const entry of this.#entries.values()) {
      // A clock that is set back must not stretch a back-off.
      if (entry.failure) entry.dueAt -= setBackBy;
      // The failure has been logged, and the next try is scheduled.
      if (!entry.attempt && now >= entry.dueAt) this.#start(entry).catch(() => {});
    }
  }

  #start(entry: Entry): Promise<Credential> {
    entry.attempt?.cancel.abort(new PkiError("REQUEST_INVALID", "a newer request took this one's place"));
    const cancel = new AbortController();
    const askedAt = this.#now();
    // Whoever waited for a dropped request gets the outcome of the one that replaced it.
    const successor = (): Promise<Credential> => {
      if (this.#entries.get(entry.id) !== entry) throw cancel.signal.reason;
      return this.issue(entry.id, entry.spec);
    };
    const result = this.#obtain(entry, cancel.signal).then(
      (pair) => (cancel.signal.aborted ? successor() : this.#adopt(entry, pair, askedAt)),
      (error: unknown) => (cancel.signal.aborted ? successor() : this.#backOff(entry, error)),
    );
    entry.attempt = { result, cancel };
    return result;
  }

  #obtain(entry: Entry, cancel: AbortSignal): Promise<KeyPair> {
    const { spec } = entry;
    const preferred = entry.issuerKeyType ?? spec.keyType ?? DEFAULT_KEY_TYPE;
    return withAcceptedKey(preferred, (key, keyType) => {
      if (keyType !== preferred && !cancel.aborted) {
        this.#options.log?.info("the issuer signs only another type of key", { id: entry.id, keyType });
        entry.issuerKeyType = keyType;
      }
      return this.#request(spec, key, cancel);
    });
  }

  async #request({ names, lifetimeMs }: CertificateSpec, key: PrivateKey, cancel: AbortSignal): Promise<KeyPair> {
    const { issuer, timeoutMs = DEFAULT_TIMEOUT_MS } = this.#options;
    const csr = createCsr(key, names);
    const chain = await withDeadline("the issuer", timeoutMs, cancel, (signal) =>
      issuer.issue({ csr, lifetimeMs, signal }),
    );
    if (!chain[0] || !isSameKey(chain[0].publicKey, publicKeyOf(key))) {
      throw new PkiError("ISSUER_BAD_ANSWER", "the issuer's certificate is not for the key in the request");
    }
    if (chainEnd(chain) <= this.#now()) {
      const times = `it ended at ${formatTime(chainEnd(chain))}, and local time is ${formatTime(this.#now())}`;
      throw new PkiError("CERTIFICATE_EXPIRED", `the new certificate has already expired: ${times}; check the clocks`);
    }
    return { chain, key };
  }

  #adopt(entry: Entry, pair: KeyPair, askedAt: number): Credential {
    const { id, spec, credential: previous } = entry;
    const { log, random } = this.#options;
    const now = this.#now();
    const notAfter = chainEnd(pair.chain);
    // When renewal no longer moves the end, the CA itself is ending, and two thirds of what is left gets ever shorter.
    const stuck = !entry.outdated && previous !== undefined && notAfter <= previous.notAfter;
    const soonest = stuck ? Math.min(notAfter, now + FUTILE_RENEWAL_GAP_MS) : 0;
    const renewAt = Math.max(soonest, renewalTime(now, notAfter, random));
    // Issuers round, and their clocks differ from ours.
    const slackMs = Math.max(3000, spec.lifetimeMs / 100);
    if (notAfter + slackMs < askedAt + spec.lifetimeMs) {
      const fields = { id, notAfter: formatTime(notAfter), wantedSeconds: spec.lifetimeMs / 1000 };
      log?.warn("the certificate ends sooner than asked: its CA is about to expire, or limits lifetimes", fields);
    }

    const credential = { id, ...pair, notAfter, renewAt };
    Object.assign(entry, { credential, dueAt: renewAt, outdated: false, attempt: undefined, failure: undefined });
    for (const listener of [...(this.#listeners.get(id) ?? [])]) {
      try {
        listener(credential);
      } catch (error) {
        log?.error("a subscriber failed to take a new certificate", { id, error: messageOf(error) });
      }
    }
    return credential;
  }

  #backOff(entry: Entry, error: unknown): never {
    const count = (entry.failure?.count ?? 0) + 1;
    // A short certificate has little time left to renew in, so the wait stays a small part of its life.
    const limit = Math.min(MAX_BACKOFF_MS, Math.max(2 * CHECK_INTERVAL_MS, entry.spec.lifetimeMs / 10));
    const asked = error instanceof PkiError ? (error.retryAfterMs ?? 0) : 0;
    const retryInMs = Math.max(backoffMs(count, this.#options.random, limit), Math.min(asked, 10 * limit));
    Object.assign(entry, { attempt: undefined, failure: { error, count }, dueAt: this.#now() + retryInMs });
    this.#options.log?.warn("could not get a certificate", { id: entry.id, error: messageOf(error), retryInMs });
    throw error;
  }
}

function specKey({ names, lifetimeMs, keyType = DEFAULT_KEY_TYPE }: CertificateSpec): string {
  return JSON.stringify([names.commonName, listAltNames(names).sort(), lifetimeMs, keyType]);
}
