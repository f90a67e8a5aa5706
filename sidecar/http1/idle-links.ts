// An endpoint's HTTP/1 connections between requests.
import type { ChannelSink } from "../net/channel.ts";
import type { Endpoint } from "../upstream/endpoint.ts";
import type { Link } from "../upstream/link.ts";

const MAX_IDLE_LINKS = 1024;
const MAX_IDLE_MS = 60_000;
/** A connection to a sidecar cost a handshake, and the sidecar never closes it for being idle. */
const MAX_MESH_IDLE_MS = 300_000;
const SWEEP_MS = 250;
/** A connection is given up this far into the time for which its server has been seen to keep one. */
const SAFE_SHARE = 0.75;

export class IdleLinks {
  static of(endpoint: Endpoint): IdleLinks {
    endpoint.http1 ??= new IdleLinks(endpoint);
    return endpoint.http1;
  }

  /** Requests on new plain connections that have had no answer yet. */
  unanswered = 0;
  /** The newest last, and taken first, so that the surplus of a burst ages out. */
  readonly #idle: IdleLink[] = [];
  readonly #maxIdleMs: number;
  #serverIdleMs = Number.POSITIVE_INFINITY;
  #sweeper: NodeJS.Timeout | undefined = undefined;

  private constructor(endpoint: Endpoint) {
    this.#maxIdleMs = endpoint.account === undefined ? MAX_IDLE_MS : MAX_MESH_IDLE_MS;
  }

  /** `careful` is for a request that cannot be repeated, and so must not meet a connection that is being closed. */
  take(now: number, careful: boolean): Link | undefined {
    for (let idle = this.#idle.pop(); idle; idle = this.#idle.pop()) {
      const { link } = idle;
      link.keeper = undefined;
      const risky = careful && (now - idle.since > this.#serverIdleMs * SAFE_SHARE || link.channel.isStale());
      if (link.usable && !risky) return link;
      link.channel.close();
    }
    return undefined;
  }

  /** `brief`: without us it would be closed by now, so it is kept only for a request that comes at once. */
  put(link: Link, now: number, brief = false): void {
    if (!link.usable || this.#idle.length >= MAX_IDLE_LINKS) return link.channel.close();
    const idle = new IdleLink(this, link, now, brief);
    link.keeper = idle;
    link.channel.sink = idle;
    link.channel.resume();
    this.#idle.push(idle);
    this.#sweeper ??= setInterval(() => this.#sweep(), SWEEP_MS).unref();
    link.endpoint.cluster.wakeOne();
  }

  /** Closes one, to make room under a connection limit. */
  shed(): boolean {
    const oldest = this.#idle[0];
    if (oldest) this.drop(oldest);
    return oldest !== undefined;
  }

  drop(idle: IdleLink): void {
    const index = this.#idle.indexOf(idle);
    if (index >= 0) this.#idle.splice(index, 1);
    idle.link.keeper = undefined;
    idle.link.channel.close();
  }

  serverClosed(idle: IdleLink): void {
    if (!idle.link.session) this.#serverIdleMs = performance.now() - idle.since;
    this.drop(idle);
  }

  #sweep(): void {
    // A server that takes one connection at a time is stuck on our idle one for as long as we hold it.
    const limit = this.unanswered > 0 ? SWEEP_MS / 2 : this.#maxIdleMs;
    const now = performance.now();
    const overdue = this.#idle.filter(({ since, brief }) => now - since > (brief ? SWEEP_MS / 2 : limit));
    for (const idle of overdue) this.drop(idle);
    if (this.#idle.length > 0) return;
    clearInterval(this.#sweeper);
    this.#sweeper = undefined;
  }
}

class IdleLink implements ChannelSink {
  readonly link: Link;
  readonly since: number;
  readonly brief: boolean;
  readonly #pool: IdleLinks;

  constructor(pool: IdleLinks, link: Link, since: number, brief: boolean) {
    this.brief = brief;
    this.#pool = pool;
    this.link = link;
    this.since = since;
  }

  /** Nothing was asked, so this is a farewell or garbage. */
  onData(): void {
    this.#pool.serverClosed(this);
  }

  onEnd(): void {
    this.#pool.serverClosed(this);
  }

  onClose(): void {
    this.#pool.serverClosed(this);
  }

  onDrain(): void {}

  linkRetired(): void {
    this.#pool.drop(this);
  }
}
