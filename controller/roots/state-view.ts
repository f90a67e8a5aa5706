import { type Logger, messageOf } from "../../shared/log.ts";
import { formatTrustFile, trustPem } from "../../shared/protocol/trust-file.ts";
import type { Store } from "../store/store.ts";
import { coalesce } from "./coalesce.ts";
import type { PublishedTrust } from "./publisher.ts";
import { type RootState, stateDocument, trustOf } from "./state.ts";

/** In case a watch has gone silent. */
const POLL_MS = 5000;

/** One replica's knowledge of the stored state. It comes only from reads past the cache, so it never goes back. */
export class StateView {
  /** The state as of a moment after this call. */
  readonly refresh: () => Promise<RootState>;
  #current: RootState;
  #readAt = performance.now();
  readonly #listeners = new Set<() => void>();
  readonly #stop: () => void;

  constructor(store: Store, first: RootState, log: Logger) {
    const document = stateDocument(store);
    this.#current = first;
    this.refresh = coalesce(async () => {
      const stored = await document.fetch();
      this.#readAt = performance.now();
      if (stored && stored.epoch !== this.#current.epoch) {
        this.#current = stored;
        for (const listener of [...this.#listeners]) listener();
      } else if (!stored && store.isLeader()) {
        log.warn("the stored state of the roots has gone; writing it again", { secret: document.name });
        await document.update((current) => (current ? undefined : this.#current));
      }
      return this.#current;
    });
    const follow = (): void =>
      void this.refresh().catch((error) => log.warn("cannot read the state of the roots", { error: messageOf(error) }));
    const poll = setInterval(follow, POLL_MS);
    const unsubscribe = document.subscribe(follow);
    this.#stop = () => {
      clearInterval(poll);
      unsubscribe();
    };
  }

  get current(): RootState {
    return this.#current;
  }

  /** For how long the store has not answered. */
  get ageMs(): number {
    return performance.now() - this.#readAt;
  }

  subscribe(listener: () => void): () => void {
    this.#listeners.add(listener);
    return () => void this.#listeners.delete(listener);
  }

  close(): void {
    this.#stop();
  }
}

export function publishedTrust(state: RootState): PublishedTrust {
  return { pem: trustPem(state), trustFile: formatTrustFile(trustOf(state)) };
}
