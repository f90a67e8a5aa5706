// Traffic policy as one proxy receives it. shared/policy decides with it.
import type { Account } from "./config.ts";

/** `permissive` admits every mesh identity. `audit` admits them too, and reports what `enforce` would deny. */
export type AccessMode = "permissive" | "audit" | "enforce";

/** Who may reach one port of one workload. */
export interface AccessPolicy {
  mode: AccessMode;
  /** Onboarding: callers with no sidecar are let in as plaintext, and counted. */
  allowPlaintext: boolean;
  /** The workload and its target port, for messages. */
  destination: Account;
  port: number;
  grants: Grant[];
}

export interface Grant {
  /** The TrafficTarget behind it, as `<namespace>/<name>`. */
  target: string;
  sources: Account[];
  /** Absent when any traffic is granted, HTTP or not. */
  routes?: HttpRoute[];
  /** Why it grants less here than its author may expect. */
  shortfall?: string;
}

export interface HttpRoute {
  /** `<HTTPRouteGroup>/<match>`. */
  name: string;
  pathRegex: string;
  /** Empty for any method. */
  methods: string[];
  /** Lower-case header names, each with its pattern. */
  headers: Record<string, string>;
}

export interface IngressPolicy {
  /** The IngressBackend behind it, as `<namespace>/<name>`. */
  name: string;
  protocol: "http" | "https";
  /** Absent when the certificate alone decides. Empty admits nobody. */
  sourceRanges?: string[];
  principals: string[];
  skipClientCertValidation: boolean;
  sniHosts: string[];
}

export interface EgressPolicy {
  /** Every address outside the mesh may be dialled. */
  passthrough: boolean;
  rules: EgressRule[];
}

export interface EgressRule {
  /** The Egress behind it, as `<namespace>/<name>`. */
  name: string;
  port: number;
  protocol: "http" | "https" | "tcp";
  /** In lower case; `*.example.com` covers every name below example.com. Empty for any, but `http` needs one. */
  hosts: string[];
  /** Empty for any. `http` goes by its hosts alone. */
  ranges: string[];
  /** Absent for any request. */
  routes?: HttpRoute[];
  limits?: UpstreamLimits;
}

export const RETRY_CONDITIONS = [
  "5xx",
  "gateway-error",
  "reset",
  "connect-failure",
  "retriable-4xx",
  "refused-stream",
  "cancelled",
  "deadline-exceeded",
  "internal",
  "resource-exhausted",
  "unavailable",
] as const;

export interface RetryPolicy {
  retryOn: string[];
  numRetries: number;
  /** 0 for no limit. */
  perTryTimeoutMs: number;
  backoffBaseMs: number;
}

export interface UpstreamLimits {
  maxConnections?: number;
  connectTimeoutMs?: number;
  maxRequests?: number;
  maxRequestsPerConnection?: number;
  maxPendingRequests?: number;
  maxRetries?: number;
}

/** Holds `rate + burst` tokens, and gains `rate` of them each interval. */
export interface TokenBucketSpec {
  rate: number;
  burst: number;
  intervalMs: number;
}

export interface RequestRateLimit extends TokenBucketSpec {
  status: number;
  /** For the refusal, with lower-case names. */
  headers: [string, string][];
}

export interface RateLimits {
  /** The UpstreamTrafficSetting behind them, as `<namespace>/<name>`. */
  name: string;
  connections?: TokenBucketSpec;
  requests?: RequestRateLimit;
  /** The first whose pattern matches takes the place of `requests`. */
  routes: (RequestRateLimit & { pathRegex: string })[];
}

/** The admin route that serves a `TrafficReport`. */
export const TRAFFIC_REPORT_PATH = "/traffic";

/** What a proxy has let in while policy was not enforced. */
export interface TrafficReport {
  version: 1;
  since: string;
  callers: CallerReport[];
  /** Some callers were left out, because there were too many. */
  truncated: boolean;
}

export interface CallerReport {
  /** An account or, for a caller with no sidecar, its address. */
  source: string;
  plaintext: boolean;
  port: number;
  lastSeen: string;
  /** Connections that were not HTTP. */
  opaque: number;
  requests: { method: string; pathRegex: string; count: number }[];
}
