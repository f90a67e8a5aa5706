// An accepted connection, and what is known of whoever made it.
import type { ProxyLimits } from "../../shared/protocol/config.ts";
import type { MeshSession } from "../identity/peer.ts";
import type { Address } from "../net/address.ts";
import type { Channel, ChannelOwner } from "../net/channel.ts";
import type { Link } from "../upstream/link.ts";
import { Exchange } from "./exchange.ts";
import type { Observer } from "./observer.ts";
import type { Refusal } from "./refusal.ts";
import type { Roster } from "./roster.ts";
import type { Router } from "./router.ts";

export type Direction = "inbound" | "outbound";

/** What all connections share. */
export interface DataPath {
  readonly observer: Observer;
  limits: ProxyLimits;
  readonly downstreams: Roster<Downstream>;
}

/** Whatever speaks the connection's protocol. */
export interface Handler {
  /** Close between requests. Open streams are left alone. */
  retire(): void;
  /** Policy has changed: end the exchanges that the router no longer allows. */
  recheck(): void;
}

let lastId = 0;

export class Downstream implements ChannelOwner {
  readonly id = ++lastId;
  readonly path: DataPath;
  readonly direction: Direction;
  readonly channel: Channel;
  readonly remote: Address;
  /** The address that the client dialled. */
  readonly local: Address;
  /** Set before any protocol is served. */
  router!: Router;
  /** Present on inbound mutual TLS. */
  session: MeshSession | undefined = undefined;
  serverName: string | undefined = undefined;
  /** A connection kept for this client alone, which its next attempt takes. Set it with `keepSpare`. */
  spare: Link | undefined = undefined;
  retiring = false;
  /** In its path's roster. */
  place = 0;
  #handler: Handler | undefined = undefined;

  constructor(path: DataPath, direction: Direction, channel: Channel, remote: Address, local: Address) {
    this.path = path;
    this.direction = direction;
    this.channel = channel;
    this.remote = remote;
    this.local = local;
    channel.owner = this;
    path.downstreams.add(this);
  }

  /** Whether its protocol is known yet. */
  get hasSpoken(): boolean {
    return this.#handler !== undefined;
  }

  handleWith(handler: Handler): void {
    this.#handler = handler;
    if (this.retiring) handler.retire();
  }

  retire(): void {
    if (this.retiring) return;
    this.retiring = true;
    this.#handler?.retire();
  }

  recheck(): void {
    this.#handler?.recheck();
  }

  /** For a connection made ahead in case the server speaks first, and for one that this client has logged in on. */
  keepSpare(link: Link): void {
    const drop = (): void => {
      link.channel.close();
      if (this.spare === link) this.spare = undefined;
    };
    this.spare = link;
    link.channel.sink = { onData: drop, onEnd: drop, onClose: drop, onDrain() {} };
  }

  /** Logs why a connection was refused before any exchange began. */
  report(refusal: Refusal): void {
    const exchange = new Exchange(this, undefined);
    exchange.refuse(refusal);
    exchange.endedAt = exchange.startedAt;
    this.path.observer.finished(exchange);
  }

  refuse(refusal: Refusal): void {
    this.report(refusal);
    this.channel.reset();
  }

  channelGone(): void {
    this.path.downstreams.delete(this);
    this.spare?.channel.close();
    this.spare = undefined;
  }
}
