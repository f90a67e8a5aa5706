// Turns one policy resource's fields into what a proxy receives.
import { keyOf } from "../../shared/api/kind.ts";
import {
  type RequestLimit,
  type Retry,
  retryConditions,
  type UpstreamTrafficSetting,
} from "../../shared/api/policy.ts";
import { type HTTPRouteGroup, headerKey } from "../../shared/api/smi.ts";
import { durationMs } from "../../shared/duration.ts";
import type {
  HttpRoute,
  RateLimits,
  RequestRateLimit,
  RetryPolicy,
  UpstreamLimits,
} from "../../shared/protocol/policy.ts";
import { defined } from "./sharing.ts";

const UNIT_MS = { second: 1000, minute: 60_000, hour: 3_600_000 };

/** A timer past 2^31 ms fires at once, and a back-off may be ten times its base. */
const MAX_TIMEOUT_MS = 48 * UNIT_MS.hour;

export function timeoutMs(duration: string): number {
  return Math.min(durationMs(duration), MAX_TIMEOUT_MS);
}

/** Every match of the group, or only those named. */
export function httpRoutes({ metadata, spec }: HTTPRouteGroup, names?: string[]): HttpRoute[] {
  return spec.matches
    .filter(({ name }) => !names || names.includes(name))
    .map(({ name, pathRegex, methods = [], headers = [] }) => ({
      name: `${metadata.name}/${name}`,
      pathRegex: pathRegex || ".*",
      methods: methods.includes("*") ? [] : methods,
      headers: Object.fromEntries(headers.flatMap(Object.entries).map(([key, pattern]) => [headerKey(key), pattern])),
    }));
}

export function retryPolicy({ spec: { retryPolicy } }: Retry): RetryPolicy {
  return {
    retryOn: retryConditions(retryPolicy.retryOn),
    numRetries: retryPolicy.numRetries,
    perTryTimeoutMs: timeoutMs(retryPolicy.perTryTimeout),
    backoffBaseMs: timeoutMs(retryPolicy.retryBackoffBaseInterval),
  };
}

export function upstreamLimits(setting: UpstreamTrafficSetting | undefined): UpstreamLimits | undefined {
  const settings = setting?.spec.connectionSettings;
  if (!settings) return undefined;
  return defined({
    ...settings.http,
    // As in Envoy, 0 here means no limit.
    maxRequestsPerConnection: settings.http?.maxRequestsPerConnection || undefined,
    maxConnections: settings.tcp?.maxConnections,
    connectTimeoutMs: timeoutMs(settings.tcp?.connectTimeout ?? "0") || undefined,
  });
}

export function rateLimits(setting: UpstreamTrafficSetting): RateLimits | undefined {
  const { tcp, http } = setting.spec.rateLimit?.local ?? {};
  const routes = setting.spec.httpRoutes.flatMap(({ path, rateLimit }) =>
    rateLimit?.local ? [{ pathRegex: path, ...requestLimit(rateLimit.local) }] : [],
  );
  if (!tcp && !http && routes.length === 0) return undefined;
  return defined({
    name: keyOf(setting),
    connections: tcp && { rate: tcp.connections, burst: tcp.burst, intervalMs: UNIT_MS[tcp.unit] },
    requests: http && requestLimit(http),
    routes,
  });
}

function requestLimit({
  requests,
  burst,
  unit,
  responseStatusCode,
  responseHeadersToAdd,
}: RequestLimit): RequestRateLimit {
  return {
    rate: requests,
    burst,
    intervalMs: UNIT_MS[unit],
    status: responseStatusCode,
    headers: responseHeadersToAdd.map(({ name, value }) => [name.toLowerCase(), value]),
  };
}
