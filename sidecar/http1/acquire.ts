// Gets an attempt its connection: an idle one, a new one, or a place in the queue for one.
import type { Exchange } from "../exchange/exchange.ts";
import type { Refusal } from "../exchange/refusal.ts";
import { isIdempotent, overflow, takeSpare } from "../upstream/attempts.ts";
import { Link } from "../upstream/link.ts";
import { IdleLinks } from "./idle-links.ts";

const MAX_QUEUE_WAIT_MS = 60_000;

export interface LinkUser {
  attach(link: Link): void;
  dialFailed(refusal: Refusal): void;
  refuse(refusal: Refusal): void;
}

/** `fresh` passes over idle connections, after one of them turned out to be closed. */
export function acquire(exchange: Exchange, user: LinkUser, fresh: boolean): void {
  const endpoint = exchange.endpoint!;
  const idle = IdleLinks.of(endpoint);
  const link =
    takeSpare(exchange) ?? (fresh ? undefined : idle.take(exchange.attemptStartedAt, !isIdempotent(exchange)));
  if (link) user.attach(link);
  else if (endpoint.cluster.atConnectionLimit) queue(exchange, user);
  else dial(exchange, user);
}

function dial(exchange: Exchange, user: LinkUser): void {
  const stillWanted = whileOpen(exchange);
  Link.dial(exchange.endpoint!, (result) => {
    if (!(result instanceof Link)) {
      if (stillWanted()) user.dialFailed(result);
    } else if (stillWanted()) user.attach(result);
    else IdleLinks.of(result.endpoint).put(result, performance.now());
  });
}

function queue(exchange: Exchange, user: LinkUser): void {
  const { cluster } = exchange.endpoint!;
  // An idle connection to another endpoint gives way, and its closing wakes the queue.
  const madeRoom = cluster.endpoints.some((other) => other.http1?.shed() || other.http2?.shed());
  if (!madeRoom && cluster.waiting.size >= (cluster.limits?.maxPendingRequests ?? Number.POSITIVE_INFINITY)) {
    return user.refuse(overflow(exchange, "maxConnections and maxPendingRequests"));
  }
  const stillWanted = whileOpen(exchange);
  const wake = (): void => {
    clearTimeout(timer);
    if (stillWanted()) acquire(exchange, user, false);
    else cluster.wakeOne();
  };
  const timer = setTimeout(
    () => {
      cluster.waiting.delete(wake);
      if (stillWanted()) user.refuse(overflow(exchange, "maxConnections"));
    },
    Math.max(0, exchange.attemptStartedAt + MAX_QUEUE_WAIT_MS - performance.now()),
  );
  cluster.waiting.add(wake);
}

function whileOpen(exchange: Exchange): () => boolean {
  const { attempts } = exchange;
  return () => exchange.attemptOpen && exchange.attempts === attempts;
}
