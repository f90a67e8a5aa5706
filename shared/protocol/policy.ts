// Traffic policy as one proxy receives it.
import type { Account } from "./config.ts";

export interface AccessPolicy {
  /** `permissive` admits every mesh identity. `audit` admits them too, and reports what `enforce` would deny. */
  mode: "permissive" | "audit" | "enforce";
  /** Onboarding: callers with no sidecar are let in as plaintext, and counted. */
  allowPlaintext: boolean;
  grants: Grant[];
}

export interface Grant {
  /** The TrafficTarget behind it, as `<namespace>/<name>`. */
  target: string;
  sources: Account[];
  /** Absent when any traffic is granted, HTTP or not. */
  routes?: HttpRoute[];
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
  name: string;
  protocol: "http" | "https";
  sourceRanges: string[];
  principals: string[];
  skipClientCertValidation: boolean;
  sniHosts: string[];
}

export interface EgressPolicy {
  /** Every address outside the mesh may be dialled. */
  passthrough: boolean;
}

export interface RetryPolicy {
  retryOn: string[];
  numRetries: number;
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

export interface TokenBucketSpec {
  rate: number;
  burst: number;
  intervalMs: number;
}

export interface RateLimits {
  connections?: TokenBucketSpec;
  requests?: TokenBucketSpec;
}
