// Keeps the published copies of the roots up to date, and notes when their readers have had time to notice.
import { type Logger, messageOf } from "../../shared/log.ts";
import type { Store } from "../store/store.ts";
import type { Document } from "./documents.ts";
import type { TrustPublisher } from "./publisher.ts";
import { type Followers, followersDocument, noFollowers, type RootState } from "./state.ts";
import { publishedTrust } from "./state-view.ts";

export const REPUBLISH_MS = 30_000;
const RETRY_MS = 2000;

export interface Copy {
  readonly name: string;
  readonly settleMs: number;
  /** Nobody has asked for it, so no rotation waits for it. */
  readonly unused?: boolean;
  /** `presents` has the roots of any certificate in the copy. `error` is why that could not be renewed. */
  publish(state: RootState): Promise<{ presents: string[]; againInMs: number; error?: unknown }>;
}

export function copyFor(publisher: TrustPublisher): Copy {
  return {
    name: publisher.name,
    settleMs: publisher.settleMs,
    async publish(state) {
      await publisher.publish(publishedTrust(state));
      return { presents: [], againInMs: REPUBLISH_MS };
    },
  };
}

export class CopyKeeper {
  readonly #copy: Copy;
  readonly #followers: Document<Followers>;
  readonly #log: Logger;
  #written: { epoch: number; presents: string[]; at: number } | undefined;
  #tried = { epoch: 0, dueAt: 0 };
  #working: Promise<void> | undefined;

  constructor(copy: Copy, store: Store, log: Logger) {
    this.#copy = copy;
    this.#followers = followersDocument(store);
    this.#log = log;
  }

  get name(): string {
    return this.#copy.name;
  }

  get unused(): boolean {
    return this.#copy.unused ?? false;
  }

  /** Starts whatever is due. One slow copy holds up neither the others nor the leader. */
  tend(state: RootState): void {
    this.#working ??= this.#work(state)
      .catch((error) => this.#log.warn("cannot publish the roots", { to: this.name, error: messageOf(error) }))
      .finally(() => {
        this.#working = undefined;
      });
  }

  /** Has it written again at the next `tend`. */
  invalidate(): void {
    this.#tried = { epoch: 0, dueAt: 0 };
  }

  async idle(): Promise<void> {
    await this.#working;
  }

  async #work(state: RootState): Promise<void> {
    const { epoch } = state;
    if (this.#tried.epoch !== epoch || performance.now() >= this.#tried.dueAt) {
      const tried = { epoch, dueAt: performance.now() + RETRY_MS };
      this.#tried = tried;
      const { presents, againInMs, error } = await this.#copy.publish(state);
      if (error) this.#log.warn("cannot renew a certificate", { in: this.name, error: messageOf(error) });
      tried.dueAt = performance.now() + againInMs;
      if (this.#written?.epoch !== epoch || this.#written.presents.join() !== presents.join()) {
        this.#written = { epoch, presents, at: performance.now() };
      }
    }
    const written = this.#written;
    // With one root left there is no further step for a slow reader to be hurt by.
    const settleMs = state.roots.length > 1 ? this.#copy.settleMs : 0;
    if (written?.epoch !== epoch || performance.now() - written.at < settleMs) return;
    const stored = this.#followers.cached()?.copies[this.name];
    if (stored?.epoch === epoch && stored.presents.join() === written.presents.join()) return;
    await this.#followers.update((current = noFollowers()) => {
      current.copies[this.name] = { epoch, presents: written.presents };
      return current;
    });
  }
}
