// An UpstreamTrafficSetting's local rate limits, for one inbound port. Times are from a monotonic clock, in ms.
import { isDeepStrictEqual } from "node:util";
import { isPlainPath, pathOf, readingsOf } from "../../shared/policy/path.ts";
import { compilePattern, type Matcher } from "../../shared/policy/pattern.ts";
import type { RateLimits, RequestRateLimit, TokenBucketSpec } from "../../shared/protocol/policy.ts";

export interface RateLimited {
  message: string;
  status: number;
  headers: [string, string][];
}

const UNITS: Record<number, string> = { 1000: "second", 60000: "minute", 3600000: "hour" };

class Bucket {
  readonly #spec: TokenBucketSpec;
  readonly #refusal: RateLimited;
  #tokens: number;
  #filledAt = 0;

  constructor(spec: TokenBucketSpec & Partial<RequestRateLimit>, what: string, setting: string) {
    const { rate, burst, intervalMs, status = 429, headers = [] } = spec;
    const limit = `${rate} ${what} per ${UNITS[intervalMs] ?? `${intervalMs} ms`}`;
    this.#spec = spec;
    this.#tokens = rate + burst;
    this.#refusal = {
      message: `over the limit of ${limit}; slow down, or raise it in UpstreamTrafficSetting ${setting}`,
      status,
      headers,
    };
  }

  take(now: number): RateLimited | undefined {
    const { rate, burst, intervalMs } = this.#spec;
    const intervals = Math.floor((now - this.#filledAt) / intervalMs);
    if (intervals > 0) {
      this.#tokens = Math.min(rate + burst, this.#tokens + intervals * rate);
      this.#filledAt += intervals * intervalMs;
    }
    // A full bucket gains nothing, so its interval starts with the first token taken.
    if (this.#tokens === rate + burst) this.#filledAt = now;
    if (this.#tokens === 0) return this.#refusal;
    this.#tokens--;
    return undefined;
  }
}

export class RateLimiter {
  readonly #limits: RateLimits;
  readonly #connections: Bucket | undefined;
  readonly #requests: Bucket | undefined;
  readonly #routes: { matches: Matcher; bucket: Bucket }[];

  /** Keeps `previous` while the limits are the same, so that other changes do not refill its buckets. */
  static for(limits: RateLimits | undefined, previous?: RateLimiter): RateLimiter | undefined {
    if (previous && isDeepStrictEqual(previous.#limits, limits)) return previous;
    return limits && new RateLimiter(limits);
  }

  private constructor(limits: RateLimits) {
    this.#limits = limits;
    this.#connections = limits.connections && new Bucket(limits.connections, "connections", limits.name);
    this.#requests = limits.requests && new Bucket(limits.requests, "requests", limits.name);
    this.#routes = limits.routes.map((route) => ({
      matches: compilePattern(route.pathRegex),
      bucket: new Bucket(route, `requests to ${route.pathRegex}`, limits.name),
    }));
  }

  /** Undefined when it may go on. */
  takeConnection(now: number): RateLimited | undefined {
    return this.#connections?.take(now);
  }

  /** Undefined when it may go on. */
  takeRequest(target: string, now: number): RateLimited | undefined {
    if (this.#routes.length === 0) return this.#requests?.take(now);
    const path = pathOf(target);
    const readings = isPlainPath(path) ? [path] : readingsOf(path);
    // Each reading pays, so that no spelling of a path moves it to a looser limit.
    const buckets = readings
      ? readings.map((reading) => this.#routes.find(({ matches }) => matches(reading))?.bucket ?? this.#requests)
      : [this.#requests, ...this.#routes.map(({ bucket }) => bucket)];
    for (const bucket of new Set(buckets)) {
      const refusal = bucket?.take(now);
      if (refusal) return refusal;
    }
    return undefined;
  }
}
