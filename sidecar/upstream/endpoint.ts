// One place that requests can be sent to, with what has been learnt of its health and speed.
import type { Account, ServiceEndpoint } from "../../shared/protocol/config.ts";
import type { IdleLinks } from "../http1/idle-links.ts";
import { type Address, formatAddress } from "../net/address.ts";
import type { Cluster } from "./cluster.ts";
import type { Link } from "./link.ts";

const FAILURES_TO_EJECT = 5;
const FIRST_EJECTION_MS = 1000;
const LONGEST_EJECTION_MS = 30_000;
const LATENCY_WEIGHT = 0.25;
/** An endpoint that is avoided gives no new measurements, so its last one fades and it is tried again. */
const LATENCY_FADE_MS = 2000;
/** Differences well under this are noise, and should not move traffic. */
const LATENCY_FLOOR_MS = 4;

export interface EndpointAddress extends Address {
  localAddress?: string;
}

export class Endpoint {
  readonly cluster: Cluster;
  readonly dialOptions: EndpointAddress;
  /** `host:port`. */
  readonly address: string;
  /** Who must answer. With none, the endpoint is dialled in plaintext. */
  readonly account: Account | undefined;
  /** Present for a Service's pod. */
  spec: ServiceEndpoint | undefined;
  readonly links = new Set<Link>();
  /** Each protocol keeps its pool here. */
  http1: IdleLinks | undefined = undefined;
  http2: { shed(): boolean } | undefined = undefined;
  removed = false;

  pending = 0;
  ejectedUntil = 0;
  #failures = 0;
  #ejections = 0;
  #latencyMs = 0;
  #measuredAt = 0;

  constructor(cluster: Cluster, address: EndpointAddress, spec?: ServiceEndpoint) {
    this.cluster = cluster;
    this.dialOptions = address;
    this.address = formatAddress(address);
    this.account = spec?.account;
    this.spec = spec;
  }

  get description(): string {
    if (this.cluster.isApp) return `the app at ${this.address}`;
    return this.spec ? `${this.spec.namespace}/${this.spec.pod} at ${this.address}` : this.address;
  }

  /** How long a new request can expect to wait here. */
  cost(now: number): number {
    const faded = this.#latencyMs / (1 + (now - this.#measuredAt) / LATENCY_FADE_MS);
    return (faded + LATENCY_FLOOR_MS) * (this.pending + 1);
  }

  measured(latencyMs: number, now: number): void {
    // The first answer pays for cold code and caches at the other end, and says little of the next.
    if (this.#measuredAt > 0) this.#latencyMs += (latencyMs - this.#latencyMs) * LATENCY_WEIGHT;
    this.#measuredAt = now;
  }

  succeeded(): void {
    this.#failures = 0;
    this.#ejections = 0;
  }

  /** One that is back from an ejection gets a single chance. */
  failed(now: number): void {
    if (++this.#failures >= FAILURES_TO_EJECT) this.eject(now);
  }

  eject(now: number): void {
    if (now < this.ejectedUntil) return;
    this.ejectedUntil = now + Math.min(LONGEST_EJECTION_MS, FIRST_EJECTION_MS * 2 ** this.#ejections++);
    this.cluster.endpointEjected();
  }

  /** Requests in flight finish. */
  remove(): void {
    this.removed = true;
    for (const link of this.links) link.retire();
  }
}
