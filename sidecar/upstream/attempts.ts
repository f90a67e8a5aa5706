// The life of an exchange upstream, for every protocol: where each attempt goes, and whether there is another.

import { TlsError } from "../../shared/tls/errors.ts";
import type { Exchange } from "../exchange/exchange.ts";
import { Refusal } from "../exchange/refusal.ts";
import type { Endpoint } from "./endpoint.ts";
import type { Link } from "./link.ts";

/**
 * - `connect`: no connection was made, or the sidecar there could not reach its app. Nothing was seen.
 * - `unsent`: the connection was closing, and it is certain that nothing was seen.
 * - `stale`: a reused connection closed with no answer. The app may have seen the request.
 * - `reset`: any other loss before the answer.
 * - `timeout`: a Retry's time for one try ran out.
 */
export type Failure = "connect" | "unsent" | "stale" | "reset" | "timeout";

/** The most of a request's body that is kept so that it can be sent again. */
export const MAX_REPLAY_BYTES = 64 * 1024;

/** Attempts that no Retry policy asked for. */
const MAX_OWN_ATTEMPTS = 8;
const MAX_STALE_ATTEMPTS = 3;
const RETRY_CONDITIONS = {
  connect: "connect-failure",
  unsent: "refused-stream",
  stale: "reset",
  reset: "reset",
  timeout: "timeout",
} as const;
const IDEMPOTENT = new Set(["GET", "HEAD", "OPTIONS", "TRACE", "PUT", "DELETE"]);

export function isIdempotent(exchange: Exchange): boolean {
  return IDEMPOTENT.has(exchange.request?.method ?? "");
}

/** Chooses the endpoint for a routed exchange's next attempt. */
export function beginAttempt(exchange: Exchange): Endpoint | Refusal {
  const first = exchange.attempts === 0;
  const spare = first ? spareEndpoint(exchange) : undefined;
  if (spare) exchange.cluster = spare.cluster;
  const cluster = exchange.cluster!;
  const now = first ? exchange.startedAt : performance.now();
  if (exchange.request && cluster.requestsActive >= (cluster.limits?.maxRequests ?? Number.POSITIVE_INFINITY)) {
    return overflow(exchange, "maxRequests");
  }
  const endpoint = exchange.onlyEndpoint ?? spare ?? cluster.pick(now, toAvoid(exchange));
  if (!endpoint) {
    const name = cluster.service ? `Service ${cluster.service.namespace}/${cluster.service.name}` : cluster.name;
    const fix = "check its selector, that they serve its target port, and their readiness probes";
    return new Refusal("no_endpoints", `${name} has no ready pods; ${fix}`);
  }
  if (first && exchange.retry) cluster.retryBudget.deposit();
  if (exchange.request) cluster.counters.requests++;
  cluster.requestsActive++;
  endpoint.pending++;
  exchange.attempts++;
  exchange.attemptOpen = true;
  exchange.attemptStartedAt = now;
  exchange.endpoint = endpoint;
  exchange.upstream = undefined;
  return endpoint;
}

/** The connection that was made ahead for this client, if there is one. Its channel may be paused. */
export function takeSpare(exchange: Exchange): Link | undefined {
  const { spare } = exchange.downstream;
  if (!spare?.usable || spare.endpoint !== exchange.endpoint) return undefined;
  exchange.downstream.spare = undefined;
  return spare;
}

/** The final answer's head has come. Returns the wait before another attempt, if this answer is to be dropped. */
export function attemptAnswered(
  exchange: Exchange,
  status: number,
  grpcStatus: string | undefined,
  replayable: boolean,
): number | undefined {
  const now = performance.now();
  const endpoint = exchange.endpoint!;
  endpoint.cluster.speaksHttp = true;
  endpoint.measured(now - exchange.attemptStartedAt, now);
  if (status >= 500 || grpcStatus === "14") endpoint.failed(now);
  else endpoint.succeeded();
  if (exchange.retry?.retriesResponse(status, grpcStatus)) {
    const wait = replayable ? policyRetry(exchange) : undefined;
    if (wait !== undefined) return wait;
  } else if (exchange.retries > 0) {
    endpoint.cluster.counters.retrySuccesses++;
  }
  exchange.responseStartedAt = now;
  return undefined;
}

/** The attempt got no answer. Returns the wait before another, if there is to be one. */
export function attemptFailed(exchange: Exchange, failure: Failure, replayable: boolean): number | undefined {
  const endpoint = exchange.endpoint!;
  const { counters } = endpoint.cluster;
  if (failure === "connect") {
    counters.pendingFailures++;
    endpoint.eject(performance.now());
    exchange.unreachable = [...(exchange.unreachable ?? []), endpoint];
  } else if (failure === "reset" || failure === "timeout") {
    if (failure === "reset") counters.closedRemotelyWithRequest++;
    else counters.requestTimeouts++;
    endpoint.failed(performance.now());
  }
  endAttempt(exchange);
  if (!replayable) return undefined;
  if (isSafeToRepeat(exchange, failure)) return 0;
  return exchange.retry?.retriesFailure(RETRY_CONDITIONS[failure]) ? policyRetry(exchange) : undefined;
}

/** The exchange is over, however it went. */
export function finishExchange(exchange: Exchange): void {
  if (exchange.endedAt > 0) return;
  exchange.endedAt = performance.now();
  endAttempt(exchange);
  if (exchange.retries > 0) exchange.cluster!.retriesActive--;
  const { downstream } = exchange;
  if (downstream.spare) {
    downstream.spare.channel.close();
    downstream.spare = undefined;
  }
  downstream.path.observer.finished(exchange);
}

export function overflow(exchange: Exchange, limit: string): Refusal {
  const cluster = exchange.cluster!;
  cluster.counters.pendingOverflows++;
  return new Refusal("upstream_overflow", `${cluster.name} is at the ${limit} of its UpstreamTrafficSetting`);
}

export function perTryTimeout({ endpoint, retry }: Exchange): Refusal {
  const limit = `the Retry policy's perTryTimeout of ${retry?.perTryTimeoutMs} ms`;
  return new Refusal("upstream_timeout", `${endpoint?.description} did not answer within ${limit}`);
}

/** What the loss of a connection, before any byte of the answer, says of the request. */
export function failureOf(link: Link, error: Error | undefined): Failure {
  // In TLS 1.3 a server's refusal of our certificate comes only after we have finished, and begun to send.
  if (link.requests <= 1 && error instanceof TlsError && error.received && /certificate|_ca$/.test(error.alert ?? ""))
    return "connect";
  return link.requests > 1 ? "stale" : "reset";
}

/** Says why a connection that was made gave no whole answer. */
export function lossOf(link: Link, error: Error | undefined): Refusal {
  if (error instanceof Refusal) return error;
  const { description } = link.endpoint;
  if (!error) return new Refusal("upstream_closed", `${description} closed the connection before it had answered`);
  const code = error instanceof TlsError && error.code !== "truncated" ? "upstream_tls_failed" : "upstream_reset";
  return new Refusal(code, `the connection to ${description} failed: ${error.message}`);
}

function spareEndpoint({ downstream: { spare }, cluster }: Exchange): Endpoint | undefined {
  if (!spare?.usable) return undefined;
  // A connection's Service is fixed, so a spare to another one is just another draw from the same split.
  const fits = spare.endpoint.cluster === cluster || (spare.endpoint.cluster.service && cluster?.service);
  return fits ? spare.endpoint : undefined;
}

/** The last endpoint is still better than one that could not be reached. */
function toAvoid({ cluster, endpoint: last, unreachable }: Exchange): Endpoint[] | undefined {
  if (!last) return undefined;
  const both = [last, ...(unreachable ?? [])];
  if (cluster!.hasOtherThan(both)) return both;
  return unreachable && cluster!.hasOtherThan(unreachable) ? unreachable : [last];
}

function isSafeToRepeat(exchange: Exchange, failure: Failure): boolean {
  const tried = exchange.attempts - exchange.retries;
  if (failure === "unsent") return tried < MAX_OWN_ATTEMPTS;
  if (failure === "stale") return tried < MAX_STALE_ATTEMPTS && isIdempotent(exchange);
  if (failure !== "connect" || exchange.onlyEndpoint) return false;
  return tried < MAX_OWN_ATTEMPTS && exchange.cluster!.hasOtherThan(exchange.unreachable!);
}

function policyRetry(exchange: Exchange): number | undefined {
  const policy = exchange.retry!;
  const cluster = exchange.cluster!;
  if (exchange.retries >= policy.numRetries) {
    cluster.counters.retryLimitExceeded++;
    exchange.addFlag("URX");
    return undefined;
  }
  const crowded = cluster.retriesActive >= (cluster.limits?.maxRetries ?? Number.POSITIVE_INFINITY);
  if ((exchange.retries === 0 && crowded) || !cluster.retryBudget.withdraw(performance.now())) {
    cluster.counters.retryOverflows++;
    exchange.addFlag("UO");
    return undefined;
  }
  endAttempt(exchange);
  if (exchange.retries++ === 0) cluster.retriesActive++;
  cluster.counters.retries++;
  return policy.backoffMs(exchange.retries);
}

function endAttempt(exchange: Exchange): void {
  if (!exchange.attemptOpen) return;
  exchange.attemptOpen = false;
  exchange.endpoint!.pending--;
  exchange.endpoint!.cluster.requestsActive--;
}
