const TICK_MS = 10_000;
const TICKS_TO_GIVE_UP = 3;

export const SILENCE_LIMIT_MS: number = TICK_MS * TICKS_TO_GIVE_UP;

export interface Watched {
  isIdle(): boolean;
  ping(): void;
  giveUp(): void;
}

/**
 * Finds out that the sidecar at the other end has vanished, as when its node loses power. An app's own keepalive
 * cannot, since its local sidecar answers that. Apps are never pinged: gRPC servers hang up on clients that do it.
 */
export class Liveness {
  /** Set on every read. Ticks are counted rather than time, so that a pause of our own is not held against the peer. */
  heard = false;
  #silentTicks = 0;
  readonly #timer: NodeJS.Timeout;

  constructor(watched: Watched) {
    this.#timer = setInterval(() => {
      this.#silentTicks = this.heard || watched.isIdle() ? 0 : this.#silentTicks + 1;
      this.heard = false;
      if (this.#silentTicks === 1) watched.ping();
      else if (this.#silentTicks === TICKS_TO_GIVE_UP) watched.giveUp();
    }, TICK_MS).unref();
  }

  stop(): void {
    clearInterval(this.#timer);
  }
}
