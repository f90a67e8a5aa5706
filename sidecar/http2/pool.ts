// An endpoint's HTTP/2 connections, which all clients' calls share.
import type { ProxyLimits } from "../../shared/protocol/config.ts";
import type { Exchange } from "../exchange/exchange.ts";
import { Refusal } from "../exchange/refusal.ts";
import { overflow } from "../upstream/attempts.ts";
import type { Endpoint } from "../upstream/endpoint.ts";
import { Link } from "../upstream/link.ts";
import { ClientConnection, type ClientOwner } from "./client-connection.ts";

export interface PoolUser {
  readonly exchange: Exchange;
  /** It cannot begin until the server's SETTINGS say what it may do. */
  readonly needsSettings: boolean;
  attach(connection: ClientConnection): void;
  dialFailed(refusal: Refusal): void;
  refuse(refusal: Refusal): void;
}

/** RFC 9113 §6.5.2 recommends that no server allow fewer. */
const USUAL_STREAMS = 100;
const MAX_WAIT_MS = 60_000;
const MAX_IDLE_MS = 60_000;
/** A connection to a sidecar cost a handshake. */
const MAX_MESH_IDLE_MS = 300_000;
const SWEEP_MS = 5000;

export class Pool implements ClientOwner {
  static of(endpoint: Endpoint): Pool {
    endpoint.http2 ??= new Pool(endpoint);
    return endpoint.http2 as Pool;
  }

  expectedStreams: number = USUAL_STREAMS;
  readonly #endpoint: Endpoint;
  /** The oldest is filled first, so that the surplus of a burst ages out. A retired one is dropped from here. */
  #connections: ClientConnection[] = [];
  readonly #waiting = new Set<PoolUser>();
  #dialling = false;
  #sweeper: NodeJS.Timeout | undefined = undefined;

  private constructor(endpoint: Endpoint) {
    this.#endpoint = endpoint;
  }

  acquire(user: PoolUser): void {
    const connection = this.#withRoom();
    if (connection?.greeted && this.#waiting.size === 0) return user.attach(connection);

    const most = this.#endpoint.cluster.limits?.maxPendingRequests ?? Number.POSITIVE_INFINITY;
    if (!connection && !this.#mayDial() && this.#waiting.size >= most) {
      return user.refuse(overflow(user.exchange, "maxConnections and maxPendingRequests"));
    }
    this.#waiting.add(user);
    this.#serve();
  }

  get empty(): boolean {
    return this.#connections.length === 0;
  }

  adopt(link: Link, limits: ProxyLimits): ClientConnection {
    const connection = new ClientConnection(link, limits, this);
    this.#connections.push(connection);
    this.#sweeper ??= setInterval(() => this.#sweep(), SWEEP_MS).unref();
    return connection;
  }

  leave(user: PoolUser): void {
    this.#waiting.delete(user);
  }

  /** Closes an idle connection, to make room under a connection limit. */
  shed(): boolean {
    const idle = this.#connections.find((connection) => connection.idle);
    idle?.retire();
    return idle !== undefined;
  }

  connectionChanged(connection: ClientConnection): void {
    if (connection.retired) this.#connections = this.#connections.filter((other) => other !== connection);
    if (connection.closed && !connection.greeted && this.#connections.length === 0) this.#failThoseNeedingSettings();
    if (this.#waiting.size > 0) this.#serve();
    else if (connection.idle && !connection.closed && this.#endpoint.cluster.waiting.size > 0) connection.retire();
  }

  #withRoom(): ClientConnection | undefined {
    const connections = this.#connections;
    for (let i = 0; i < connections.length; i++) if (connections[i]!.hasRoom) return connections[i];
    return undefined;
  }

  /** As in Envoy, each endpoint may have one connection whatever the limit: else its calls might wait for ever. */
  #mayDial(): boolean {
    return !this.#endpoint.cluster.atConnectionLimit || this.#connections.every((connection) => connection.retired);
  }

  #serve(): void {
    for (const user of this.#waiting) {
      const connection = this.#withRoom();
      if (connection === undefined) {
        if (!this.#dialling && this.#mayDial()) this.#dial(user);
        return;
      }
      if (user.needsSettings && !connection.greeted) continue;
      this.#waiting.delete(user);
      user.attach(connection);
    }
  }

  #dial(user: PoolUser): void {
    this.#dialling = true;
    Link.dial(this.#endpoint, (result) => {
      this.#dialling = false;
      if (result instanceof Refusal) return this.#fail([...this.#waiting], result);
      const connection = this.adopt(result, user.exchange.downstream.path.limits);
      this.#serve();
      if (this.#waiting.size === 0 && (result.retired || this.#endpoint.removed)) connection.retire();
    });
  }

  /** Otherwise they would dial again and again a server that never sends any. */
  #failThoseNeedingSettings(): void {
    const users = [...this.#waiting].filter((user) => user.needsSettings);
    const message = `${this.#endpoint.description} closed the connection before it had sent HTTP/2 settings`;
    if (users.length > 0) this.#fail(users, new Refusal("upstream_closed", message));
  }

  #fail(users: PoolUser[], refusal: Refusal): void {
    for (const user of users) if (this.#waiting.delete(user)) user.dialFailed(refusal);
  }

  #sweep(): void {
    const now = performance.now();
    for (const user of this.#waiting) {
      if (now - user.exchange.attemptStartedAt < MAX_WAIT_MS) break;
      this.#waiting.delete(user);
      const message = `${this.#endpoint.description} had no room for another stream in ${MAX_WAIT_MS} ms`;
      user.refuse(new Refusal("upstream_overflow", `${message}; check its UpstreamTrafficSetting's maxConnections`));
    }
    const maxIdleMs = this.#endpoint.account === undefined ? MAX_IDLE_MS : MAX_MESH_IDLE_MS;
    for (const connection of this.#connections) {
      if (connection.idle && now - connection.usedAt > maxIdleMs) connection.retire();
    }
    this.#serve();
    if (this.#connections.length > 0 || this.#waiting.size > 0) return;
    clearInterval(this.#sweeper);
    this.#sweeper = undefined;
  }
}
