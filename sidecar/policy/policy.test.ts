import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { compileAccess } from "../../shared/policy/access.ts";
import type { RateLimits } from "../../shared/protocol/policy.ts";
import { RateLimiter } from "./rate-limit.ts";
import { compileRetry, RetryBudget } from "./retry.ts";
import { TrafficRecorder } from "./traffic.ts";

const count = (tries: number, passes: () => unknown) => Array.from({ length: tries }, passes).filter(Boolean).length;

describe("rate limits", () => {
  const limit = (rate: number, burst = 0) => ({ rate, burst, intervalMs: 1000, status: 429, headers: [] });
  const limits: RateLimits = {
    name: "shop/api",
    requests: limit(2, 3),
    routes: [{ pathRegex: "/search", ...limit(1) }],
  };

  test("a bucket holds rate plus burst, and gains the rate each interval", () => {
    const limiter = RateLimiter.for(limits)!;
    const passing = (now: number) => count(10, () => !limiter.takeRequest("/", now));
    expect([5500, 6499, 6500, 8500, 60_000].map(passing)).toEqual([5, 0, 2, 4, 5]);
  });

  test("a route has its own bucket, however its path is spelt", () => {
    const limiter = RateLimiter.for(limits)!;
    const statuses = ["/search?q=1", "/%73earch", "//search", "/other"].map(
      (path) => limiter.takeRequest(path, 0)?.status,
    );
    expect(statuses).toEqual([undefined, 429, 429, undefined]);
  });

  test("buckets outlast a change to anything but the limits", () => {
    const limiter = RateLimiter.for(limits);
    expect(RateLimiter.for(structuredClone(limits), limiter)).toBe(limiter);
    expect(RateLimiter.for({ ...limits, routes: [] }, limiter)).not.toBe(limiter);
  });
});

describe("retries", () => {
  const rules = (...retryOn: string[]) =>
    compileRetry({ retryOn, numRetries: 3, perTryTimeoutMs: 0, backoffBaseMs: 10 }, () => 1);

  test.each([
    ["5xx", [500, 502, 504], ["connect-failure", "refused-stream", "reset", "timeout"]],
    ["gateway-error", [502, 504], ["connect-failure", "refused-stream", "reset", "timeout"]],
    ["retriable-4xx", [409], []],
    ["connect-failure", [], ["connect-failure"]],
    ["refused-stream", [], ["refused-stream"]],
  ])("%s covers what Envoy's does", (condition, statuses, failures) => {
    const { retriesResponse, retriesFailure } = rules(condition);
    expect([200, 404, 409, 500, 502, 504].filter((status) => retriesResponse(status))).toEqual(statuses);
    expect((["connect-failure", "refused-stream", "reset", "timeout"] as const).filter(retriesFailure)).toEqual(
      failures,
    );
  });

  test("gRPC conditions go by grpc-status", () => {
    expect(["0", "13", "14"].map((code) => rules("unavailable").retriesResponse(200, code))).toEqual([
      false,
      false,
      true,
    ]);
  });

  test("the back-off doubles up to ten times its base", () => {
    expect([1, 2, 3, 4, 2000].map(rules().backoffMs)).toEqual([10, 30, 70, 100, 100]);
  });

  test("a spent budget gains a fifth of the requests, and ten a second", () => {
    const budget = new RetryBudget();
    expect(count(500, () => budget.withdraw(0))).toBe(100);
    for (let request = 0; request < 52; request++) budget.deposit();
    expect(count(500, () => budget.withdraw(0))).toBe(10);
    expect(count(500, () => budget.withdraw(2000))).toBe(20);
  });
});

describe("the traffic recorder", () => {
  const routesAfter = (paths: string[]) => {
    const recorder = new TrafficRecorder();
    for (const path of paths) recorder.forCaller("shop/web", 80)?.request("GET", path, 0);
    return recorder.report().callers[0]!.requests;
  };
  const allows = (paths: string[]) => {
    const routes = routesAfter(paths).map(({ pathRegex }) => ({ name: "a/b", pathRegex, methods: [], headers: {} }));
    const grants = [{ target: "shop/api", sources: ["shop/web"], routes }];
    const caller = compileAccess({
      mode: "enforce",
      allowPlaintext: false,
      destination: "shop/api",
      port: 80,
      grants,
    }).forCaller("shop/web");
    return (path: string) => caller.check({ method: "GET", path, authority: "api", header: () => undefined }).allowed;
  };

  test("keeps paths without their queries and identifiers", () => {
    expect(
      routesAfter([
        "/v1/books/17?key=secret",
        "/v1/books/18",
        "/v1/books/3f2b8c1e-9d4a-4f6b-8a2e-1c5d7e9f0a3b",
        "/a.js",
      ]),
    ).toEqual([
      { method: "GET", pathRegex: "/v1/books/[^/]+", count: 3 },
      { method: "GET", pathRegex: "/a\\.js", count: 1 },
    ]);
  });

  test("whatever it has seen, its routes allow", () => {
    const piece = fc.constantFrom("/", "/", "..", "%2e", "%2F", "%41", ";", "\\", "a", "17", "(", "$", "x".repeat(150));
    const path = fc.array(piece, { maxLength: 6 }).map((parts) => `/${parts.join("")}`);
    fc.assert(
      fc.property(fc.array(path, { minLength: 1, maxLength: 80, size: "max" }), (paths) => paths.every(allows(paths))),
      { seed: 7, numRuns: 40 },
    );
  });

  test("stays small under endless paths and callers, and says when it left some out", () => {
    const paths = Array.from({ length: 3000 }, (_, index) => `/files/name-${index}`);
    expect(routesAfter(paths).length).toBeLessThan(60);
    expect(["/files/name-2999", "/admin"].map(allows(paths))).toEqual([true, false]);

    const recorder = new TrafficRecorder();
    for (let index = 0; index < 1000; index++) recorder.forCaller(`10.0.${index}`, 80, true)?.opaque(0);
    recorder.forCaller("shop/web", 80)?.opaque(0);
    expect(recorder.report()).toMatchObject({ truncated: true, callers: { length: 65 } });
  });
});
