// When a Retry policy asks for another attempt, and how many of those a Service can bear.
import type { RetryPolicy } from "../../shared/protocol/policy.ts";

/** An attempt that got no answer. `timeout` is the policy's own per-try timeout. */
export type AttemptFailure = "connect-failure" | "refused-stream" | "reset" | "timeout";

export interface RetryRules {
  readonly numRetries: number;
  /** 0 for no limit. */
  readonly perTryTimeoutMs: number;
  /** `grpcStatus` is the `grpc-status` of the response's head, where it has one. */
  retriesResponse(status: number, grpcStatus?: string): boolean;
  retriesFailure(failure: AttemptFailure): boolean;
  /** The wait before retry number `retry`, counted from 1. */
  backoffMs(retry: number): number;
}

const GRPC_CONDITIONS = new Map([
  ["1", "cancelled"],
  ["4", "deadline-exceeded"],
  ["8", "resource-exhausted"],
  ["13", "internal"],
  ["14", "unavailable"],
]);
const MAX_BACKOFF_FACTOR = 10;

export function compileRetry(policy: RetryPolicy, random: () => number = Math.random): RetryRules {
  const on = new Set(policy.retryOn);
  // As in Envoy, each of these covers every attempt that got no answer.
  const anyFailure = on.has("5xx") || on.has("gateway-error") || on.has("reset");
  return {
    numRetries: policy.numRetries,
    perTryTimeoutMs: policy.perTryTimeoutMs,
    retriesResponse: (status, grpcStatus) =>
      (status >= 500 && on.has("5xx")) ||
      (status >= 502 && status <= 504 && on.has("gateway-error")) ||
      (status === 409 && on.has("retriable-4xx")) ||
      (grpcStatus !== undefined && on.has(GRPC_CONDITIONS.get(grpcStatus) ?? "")),
    retriesFailure: (failure) => anyFailure || on.has(failure),
    backoffMs: (retry) => random() * policy.backoffBaseMs * Math.min(2 ** retry - 1, MAX_BACKOFF_FACTOR),
  };
}

const RETRIES_PER_REQUEST = 0.2;
const FREE_RETRIES_PER_SECOND = 10;
const MAX_SAVED_RETRIES = 100;

/** Keeps retries to a fifth of one Service's requests, plus ten a second, so that they cannot swamp it as it fails. */
export class RetryBudget {
  #balance = MAX_SAVED_RETRIES;
  #creditedAt = 0;

  /** Call for each request, but not for its retries. */
  deposit(): void {
    this.#balance = Math.min(MAX_SAVED_RETRIES, this.#balance + RETRIES_PER_REQUEST);
  }

  /** Whether one more retry may be made. `now` is from a monotonic clock, in ms. */
  withdraw(now: number): boolean {
    const earned = ((now - this.#creditedAt) / 1000) * FREE_RETRIES_PER_SECOND;
    this.#balance = Math.min(MAX_SAVED_RETRIES, this.#balance + earned);
    this.#creditedAt = now;
    if (this.#balance < 1) return false;
    this.#balance--;
    return true;
  }
}
