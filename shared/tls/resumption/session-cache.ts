import type { Session, SessionStore } from "../types.ts";

/** Each ticket serves once, so a few are kept for connections that open together. */
const SESSIONS_PER_KEY = 4;

/** A client's sessions, for at most `capacity` servers. The one least recently used goes first. */
export class SessionCache implements SessionStore {
  readonly #capacity: number;
  /** Oldest first, both the keys and each key's sessions. */
  readonly #sessions = new Map<string, Session[]>();

  constructor(capacity = 256) {
    if (!Number.isInteger(capacity) || capacity < 1) throw new RangeError("the capacity must be 1 or more");
    this.#capacity = capacity;
  }

  take(key: string): Session | undefined {
    const sessions = this.#remove(key);
    const session = sessions.pop();
    if (sessions.length > 0) this.#sessions.set(key, sessions);
    return session;
  }

  put(key: string, session: Session): void {
    this.#sessions.set(key, [...this.#remove(key), session].slice(-SESSIONS_PER_KEY));
    if (this.#sessions.size > this.#capacity) this.#sessions.delete(this.#sessions.keys().next().value!);
  }

  clear(): void {
    this.#sessions.clear();
  }

  #remove(key: string): Session[] {
    const sessions = this.#sessions.get(key) ?? [];
    this.#sessions.delete(key);
    return sessions;
  }
}
