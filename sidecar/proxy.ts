// The data path as a whole: takes each accepted connection to its direction, and changes to the open ones.
import { setTimeout as sleep } from "node:timers/promises";
import { originalDestination } from "../shared/crypto/addon.ts";
import type { Logger } from "../shared/log.ts";
import { DEFAULT_LIMITS, type Listener, type ProxyConfig, type ProxyLimits } from "../shared/protocol/config.ts";
import { type DataPath, Downstream } from "./exchange/downstream.ts";
import type { Observer } from "./exchange/observer.ts";
import { Refusal } from "./exchange/refusal.ts";
import { Roster } from "./exchange/roster.ts";
import type { MeshIdentity } from "./identity/mesh-identity.ts";
import { Inbound } from "./inbound/inbound.ts";
import { Listeners } from "./listeners.ts";
import { type Address, unmapped } from "./net/address.ts";
import type { Channel } from "./net/channel.ts";
import type { Lookup } from "./outbound/mesh-addresses.ts";
import { Outbound } from "./outbound/outbound.ts";
import type { Dialer } from "./upstream/cluster.ts";
import type { Link } from "./upstream/link.ts";

const EXPIRY_CHECK_MS = 1000;
const DRAIN_POLL_MS = 20;
/** In a drain, how long a connection that has sent nothing gets to show that its request was on the way. */
const DRAIN_SILENCE_MS = 1000;

export interface ProxyOptions {
  identity: MeshIdentity;
  observer: Observer;
  lookup: Lookup;
  log: Logger;
}

export class SidecarProxy implements DataPath, Dialer {
  readonly identity: MeshIdentity;
  readonly observer: Observer;
  readonly downstreams = new Roster<Downstream>();
  readonly links = new Set<Link>();
  readonly inbound: Inbound;
  readonly outbound: Outbound;
  limits: ProxyLimits = DEFAULT_LIMITS;
  config: ProxyConfig | undefined = undefined;
  readonly #listeners: Listeners;
  #draining = false;

  constructor({ identity, observer, lookup, log }: ProxyOptions) {
    this.identity = identity;
    this.observer = observer;
    this.inbound = new Inbound(this);
    this.outbound = new Outbound(this, lookup);
    this.#listeners = new Listeners(log, (channel, listener) => this.accept(channel, listener));
    identity.subscribe(() => {
      this.#listenWhenReady();
      this.#reviewSessions();
    });
    setInterval(() => this.#retireExpired(), EXPIRY_CHECK_MS).unref();
  }

  /** Why it is not ready, if it is not. */
  get problem(): string | undefined {
    if (this.#draining) return "it is shutting down";
    if (!this.config) return "it has no configuration from the controller yet";
    if (!this.identity.ready) return "it has no valid certificate";
    return this.#listeners.problem;
  }

  configure(config: ProxyConfig): void {
    this.config = config;
    this.limits = { ...DEFAULT_LIMITS, ...config.settings.limits };
    const changed = { inbound: this.inbound.configure(config), outbound: this.outbound.configure(config) };
    if (changed.inbound || changed.outbound) {
      for (const downstream of this.downstreams) if (changed[downstream.direction]) downstream.recheck();
    }
    this.#listenWhenReady();
  }

  accept(channel: Channel, listener: Listener): void {
    const { remoteAddress = "", remotePort = 0 } = channel.socket;
    const fixed = listener.direction === "inbound" ? listener.targetPort : (listener.service ?? listener.destination);
    const redirected = fixed === undefined ? redirectedFrom(channel, listener) : undefined;
    const remote = { host: unmapped(remoteAddress), port: remotePort };
    const downstream = new Downstream(this, listener.direction, channel, remote, redirected ?? listener);
    if (this.downstreams.size > this.limits.maxConnections) {
      const limit = `${this.limits.maxConnections} connections are open, which is sidecar.limits.maxConnections`;
      downstream.refuse(new Refusal("too_many_connections", limit));
    } else if (typeof fixed === "number") this.inbound.accept(downstream, fixed);
    else if (typeof fixed === "string") this.outbound.acceptFor(downstream, fixed);
    else if (fixed) this.outbound.accept(downstream, { host: fixed.address, port: fixed.port });
    else if (!redirected) {
      const reason = `port ${listener.port} is the sidecar's own, and takes only redirected connections`;
      downstream.refuse(new Refusal("port_not_exposed", reason));
    } else if (listener.direction === "inbound") this.inbound.accept(downstream, redirected.port);
    else this.outbound.accept(downstream, redirected);
  }

  /** Takes no new callers, and waits for open exchanges up to the limit. The app may call out until they are over. */
  async drain(): Promise<void> {
    const startedAt = performance.now();
    this.#draining = true;
    this.#listeners.configure(this.config?.listeners.filter(({ direction }) => direction === "outbound") ?? []);
    while (this.downstreams.size > 0 && performance.now() - startedAt < this.limits.drainTimeoutMs) {
      const callersGone = ![...this.downstreams].some(({ direction }) => direction === "inbound");
      if (callersGone) this.#listeners.configure([]);
      const silenceOver = performance.now() - startedAt > DRAIN_SILENCE_MS;
      for (const downstream of this.downstreams) {
        if (downstream.direction === "outbound" && !callersGone) continue;
        downstream.retire();
        if (silenceOver && !downstream.hasSpoken) downstream.channel.destroy();
      }
      await sleep(DRAIN_POLL_MS);
    }
    this.#listeners.configure([]);
    const cut = new Refusal("draining", `the sidecar shut down after waiting ${this.limits.drainTimeoutMs} ms`);
    for (const { channel } of this.downstreams) channel.abort(cut);
  }

  /** Until then a caller's connection is refused outright, and so goes to another endpoint. */
  #listenWhenReady(): void {
    if (this.config && this.identity.ready && !this.#draining) this.#listeners.configure(this.config.listeners);
  }

  #reviewSessions(): void {
    for (const connection of [...this.downstreams, ...this.links]) {
      const standing = connection.session && this.identity.standing(connection.session);
      if (standing?.verdict === "cut") connection.channel.abort(new Refusal("peer_revoked", standing.reason));
      else if (standing?.verdict === "retire") connection.retire();
    }
  }

  /** A pooled connection must not let a certificate go on making requests after its time. */
  #retireExpired(): void {
    const now = Date.now();
    for (const connections of [this.downstreams, this.links]) {
      for (const connection of connections) if ((connection.session?.peer?.notAfter ?? now) < now) connection.retire();
    }
  }
}

/** Undefined for a connection made to the listener itself, which would otherwise loop. */
function redirectedFrom(channel: Channel, listener: Listener): Address | undefined {
  const original = originalDestination(channel.fd);
  if (!original) return undefined;
  const host = unmapped(original.address);
  const direct = original.port === listener.port && host === unmapped(channel.socket.localAddress ?? "");
  return direct ? undefined : { host, port: original.port };
}
