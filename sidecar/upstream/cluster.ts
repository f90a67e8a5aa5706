// A set of endpoints that stand for one destination, and the choice among them.
import type { OutboundService, ServiceEndpoint } from "../../shared/protocol/config.ts";
import type { UpstreamLimits } from "../../shared/protocol/policy.ts";
import type { ClusterCounters, Observer } from "../exchange/observer.ts";
import type { MeshIdentity } from "../identity/mesh-identity.ts";
import { RetryBudget } from "../policy/retry.ts";
import { Endpoint, type EndpointAddress } from "./endpoint.ts";
import type { Link } from "./link.ts";

/** What making connections takes. */
export interface Dialer {
  readonly identity: MeshIdentity;
  readonly observer: Observer;
  readonly links: Set<Link>;
}

export interface ClusterOptions {
  /** As in metrics and logs. */
  name: string;
  serverName?: string;
  isApp?: boolean;
}

export class Cluster {
  readonly dialer: Dialer;
  readonly name: string;
  readonly serverName: string;
  /** It is the app beside this sidecar. */
  readonly isApp: boolean;
  readonly counters: ClusterCounters;
  readonly retryBudget = new RetryBudget();
  service: OutboundService | undefined = undefined;
  limits: UpstreamLimits | undefined = undefined;
  endpoints: Endpoint[] = [];
  /** It has answered in HTTP, so it is not a server that speaks first. */
  speaksHttp = false;
  requestsActive = 0;
  retriesActive = 0;
  connections = 0;
  /** Those who wait for a connection because `maxConnections` is reached, oldest first. */
  readonly waiting = new Set<() => void>();

  #candidates: Endpoint[] = [];
  #candidatesUntil = 0;

  constructor(dialer: Dialer, { name, serverName = "", isApp = false }: ClusterOptions) {
    this.dialer = dialer;
    this.name = name;
    this.serverName = serverName;
    this.isApp = isApp;
    this.counters = dialer.observer.holdCounters(name);
  }

  static single(dialer: Dialer, options: ClusterOptions, address: EndpointAddress): Cluster {
    const cluster = new Cluster(dialer, options);
    cluster.endpoints = [new Endpoint(cluster, address)];
    return cluster;
  }

  /** Endpoints that stay keep their connections and their record. */
  setEndpoints(specs: readonly ServiceEndpoint[]): void {
    const keyOf = (spec?: ServiceEndpoint): string => `${spec?.address} ${spec?.port} ${spec?.account} ${spec?.pod}`;
    const before = new Map(this.endpoints.map((endpoint) => [keyOf(endpoint.spec), endpoint]));
    this.endpoints = specs.map((spec) => {
      const endpoint = before.get(keyOf(spec)) ?? new Endpoint(this, { host: spec.address, port: spec.port }, spec);
      before.delete(keyOf(spec));
      endpoint.spec = spec;
      return endpoint;
    });
    for (const endpoint of before.values()) endpoint.remove();
    this.#candidatesUntil = 0;
  }

  close(): void {
    for (const endpoint of this.endpoints) endpoint.remove();
    this.dialer.observer.releaseCounters(this.name);
  }

  /** The better of two random endpoints, other than those to `avoid` where there is a choice. */
  pick(now: number, avoid?: readonly Endpoint[]): Endpoint | undefined {
    if (now >= this.#candidatesUntil) this.#findCandidates(now);
    let choices = this.#candidates;
    if (avoid) choices = firstNonEmpty(without(choices, avoid), without(this.#ready(), avoid), choices);
    const count = choices.length;
    if (count < 2) return choices[0];
    const index = Math.floor(Math.random() * count);
    const first = choices[index]!;
    const second = choices[(index + 1 + Math.floor(Math.random() * (count - 1))) % count]!;
    // By odds rather than outright, so that a slightly slower endpoint is not starved, and a much slower one is.
    const firstCost = first.cost(now) ** 2;
    const secondCost = second.cost(now) ** 2;
    return Math.random() * (firstCost + secondCost) < secondCost ? first : second;
  }

  hasOtherThan(endpoints: readonly Endpoint[]): boolean {
    return without(this.#ready(), endpoints).length > 0;
  }

  endpointEjected(): void {
    this.counters.ejections++;
    this.#candidatesUntil = 0;
  }

  get atConnectionLimit(): boolean {
    return this.connections >= (this.limits?.maxConnections ?? Number.POSITIVE_INFINITY);
  }

  connectionOpened(): void {
    this.connections++;
    this.counters.connectionsOpened++;
    this.counters.connectionsActive++;
  }

  connectionClosed(): void {
    this.connections--;
    this.counters.connectionsActive--;
    this.wakeOne();
  }

  /** A connection has closed or fallen idle. */
  wakeOne(): void {
    if (this.waiting.size === 0) return;
    const [oldest] = this.waiting;
    this.waiting.delete(oldest!);
    oldest!();
  }

  #ready(): Endpoint[] {
    return this.endpoints.filter((endpoint) => endpoint.spec?.ready !== false);
  }

  #findCandidates(now: number): void {
    const ready = this.#ready();
    const ejected = ready.filter((endpoint) => endpoint.ejectedUntil > now);
    // With all of them ejected, trying one is better than refusing for certain.
    this.#candidates = firstNonEmpty(
      ready.filter((endpoint) => endpoint.ejectedUntil <= now),
      ready,
    );
    this.#candidatesUntil = Math.min(...ejected.map((endpoint) => endpoint.ejectedUntil));
  }
}

function without(endpoints: Endpoint[], avoid: readonly Endpoint[]): Endpoint[] {
  return endpoints.filter((endpoint) => !avoid.includes(endpoint));
}

function firstNonEmpty(...lists: Endpoint[][]): Endpoint[] {
  return lists.find((list) => list.length > 0) ?? [];
}
