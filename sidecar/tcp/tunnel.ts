// Opaque bytes between a client and an endpoint: a TCP connection, or what an HTTP upgrade turned into.
import type { Downstream, Handler } from "../exchange/downstream.ts";
import { Exchange } from "../exchange/exchange.ts";
import { Refusal } from "../exchange/refusal.ts";
import { IGNORE } from "../net/channel.ts";
import { attemptFailed, beginAttempt, finishExchange, lossOf, overflow, takeSpare } from "../upstream/attempts.ts";
import { Link } from "../upstream/link.ts";
import { type RelayEvents, relay } from "./relay.ts";

/** `onOpen` runs once both channels have their sinks. */
export function serveTcp(downstream: Downstream, onOpen?: () => void): void {
  const exchange = new Exchange(downstream, undefined);
  const { channel } = downstream;
  const refuse = (refusal: Refusal): void => {
    exchange.refuse(refusal);
    finishExchange(exchange);
    channel.reset();
  };
  const open = (link: Link): void => {
    exchange.upstream = link;
    // Policy may have changed while the connection was being made.
    const refusal = downstream.router.recheck(exchange);
    if (refusal) {
      link.channel.reset();
      return refuse(refusal);
    }
    new Tunnel(exchange, link, false);
    onOpen?.();
  };
  const attempt = (): void => {
    const endpoint = beginAttempt(exchange);
    if (endpoint instanceof Refusal) return refuse(endpoint);
    const spare = takeSpare(exchange);
    if (spare) return open(spare);
    if (endpoint.cluster.atConnectionLimit) return refuse(overflow(exchange, "maxConnections"));
    Link.dial(endpoint, (result) => {
      if (exchange.endedAt > 0) {
        if (result instanceof Link) result.channel.reset();
      } else if (result instanceof Link) open(result);
      else if (attemptFailed(exchange, "connect", true) === undefined) refuse(result);
      else attempt();
    });
  };

  const refusal = downstream.router.route(exchange);
  if (refusal) return refuse(refusal);
  // A Retry is for HTTP.
  exchange.retry = undefined;
  channel.pause();
  channel.sink = {
    ...IGNORE,
    onClose(error) {
      clientLeft(exchange, error);
      finishExchange(exchange);
    },
  };
  attempt();
}

export class Tunnel implements Handler, RelayEvents {
  readonly #exchange: Exchange;
  readonly #link: Link;
  readonly #hidesRequests: boolean;

  /** `hidesRequests`: more HTTP requests will travel inside, where policy cannot see them. */
  constructor(exchange: Exchange, link: Link, hidesRequests: boolean) {
    this.#exchange = exchange;
    this.#link = link;
    this.#hidesRequests = hidesRequests;
    link.keeper = undefined;
    exchange.downstream.handleWith(this);
    relay(exchange.downstream.channel, link.channel, this);
  }

  /** A tunnel has no point between requests. */
  retire(): void {}

  recheck(): void {
    const { router, channel } = this.#exchange.downstream;
    const refusal =
      this.#hidesRequests && router.inspectsRequests
        ? new Refusal("access_denied", "HTTP rules now apply to this caller, and this upgrade hides its requests")
        : router.recheck(this.#exchange);
    if (refusal) channel.abort(refusal);
  }

  carried(fromClient: boolean, bytes: number): void {
    const exchange = this.#exchange;
    if (fromClient) {
      exchange.bytesReceived += bytes;
      return;
    }
    if (exchange.responseStartedAt === 0) {
      exchange.responseStartedAt = performance.now();
      this.#link.endpoint.succeeded();
    }
    exchange.bytesSent += bytes;
  }

  over(failure?: { fromClient: boolean; error: Error }): void {
    const exchange = this.#exchange;
    if (failure?.fromClient) {
      clientLeft(exchange, failure.error);
    } else if (failure) {
      exchange.refuse(lossOf(this.#link, failure.error));
      // This is how a sidecar whose app is down looks from here.
      if (exchange.bytesSent === 0) this.#link.endpoint.failed(performance.now());
    }
    finishExchange(exchange);
  }
}

/** Records that the client's connection went, or that we cut it. */
export function clientLeft(exchange: Exchange, error: Error | undefined): void {
  if (error instanceof Refusal) exchange.refuse(error);
  else exchange.addFlag("DC");
}
