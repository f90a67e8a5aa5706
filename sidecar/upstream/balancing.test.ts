import { afterEach, beforeEach, describe, expect, test, vi } from "vitest";
import { Exchange } from "../exchange/exchange.ts";
import { ClusterCounters } from "../exchange/observer.ts";
import { compileRetry } from "../policy/retry.ts";
import { attemptAnswered, attemptFailed, beginAttempt, finishExchange } from "./attempts.ts";
import { Cluster } from "./cluster.ts";

const observer = { finished() {}, holdCounters: () => new ClusterCounters() };

function clusterOf(...pods) {
  const cluster = new Cluster({ observer }, { name: "api" });
  cluster.setEndpoints(pods.map((pod, n) => ({ pod, address: "127.0.0.1", port: n + 1, ready: pod !== "unready" })));
  return cluster;
}

function exchangeFor(cluster, method = "GET") {
  return Object.assign(new Exchange({ path: { observer } }, "HTTP/1.1"), { cluster, request: { method } });
}

/** Sends requests one after another, and counts where they went. */
function send(cluster, count, answer = () => ({})) {
  const counts = Object.fromEntries(cluster.endpoints.map(({ spec }) => [spec.pod, 0]));
  for (let n = 0; n < count; n++) {
    const exchange = exchangeFor(cluster);
    const { pod } = beginAttempt(exchange).spec;
    const { status = 200, ms = 1 } = answer(pod);
    counts[pod]++;
    vi.advanceTimersByTime(ms);
    attemptAnswered(exchange, status, undefined, true);
    finishExchange(exchange);
  }
  return counts;
}

beforeEach(() => {
  vi.useFakeTimers({ toFake: ["performance"] });
  vi.advanceTimersByTime(1);
  let state = 7;
  vi.spyOn(Math, "random").mockImplementation(() => {
    state = (state * 48_271) % 0x7fff_ffff;
    return state / 0x7fff_ffff;
  });
});

afterEach(() => {
  vi.useRealTimers();
  vi.restoreAllMocks();
});

describe("the choice of an endpoint", () => {
  test("is even among equals, and leaves out one that is not ready", () => {
    const { unready, ...ready } = send(clusterOf("a", "b", "c", "unready"), 900);
    expect(unready).toBe(0);
    expect(Math.min(...Object.values(ready))).toBeGreaterThan(250);
  });

  test("gives a slow one little, and its share back once it has recovered", () => {
    const cluster = clusterOf("a", "b", "slow");
    expect(send(cluster, 1000, (pod) => ({ ms: pod === "slow" ? 100 : 1 })).slow).toBeLessThan(30);
    send(cluster, 1000, () => ({ ms: 10 }));
    expect(send(cluster, 900).slow).toBeGreaterThan(250);
  });

  test("avoids one whose requests pile up", () => {
    const cluster = clusterOf("a", "stuck");
    for (let n = 0; n < 10; n++)
      beginAttempt(Object.assign(exchangeFor(cluster), { onlyEndpoint: cluster.endpoints[1] }));
    expect(send(cluster, 500).stuck).toBeLessThan(20);
  });
});

describe("ejection", () => {
  const broken = (pod) => ({ status: pod === "bad" ? 500 : 200 });

  test("follows five failures, allows one try after each longer wait, and ends with a success", () => {
    const cluster = clusterOf("a", "bad");
    expect(send(cluster, 200, broken).bad).toBe(5);
    vi.advanceTimersByTime(1000);
    expect(send(cluster, 200, broken).bad).toBe(1);
    vi.advanceTimersByTime(1000);
    expect(send(cluster, 200, broken).bad).toBe(0);
    vi.advanceTimersByTime(1000);
    expect(send(cluster, 200).bad).toBeGreaterThan(70);
  });

  test("of every endpoint refuses no request", () => {
    expect(send(clusterOf("bad"), 20, broken).bad).toBe(20);
  });
});

describe("a failed attempt", () => {
  test("to connect goes to each other endpoint once", () => {
    const exchange = exchangeFor(clusterOf("a", "b", "c"), "POST");
    const tried = [];
    do tried.push(beginAttempt(exchange).spec.pod);
    while (attemptFailed(exchange, "connect", true) !== undefined);
    expect(tried.sort()).toEqual(["a", "b", "c"]);
  });

  test("to connect finds the one that answers, even when all are ejected", () => {
    const cluster = clusterOf("leaving", "starting", "good");
    cluster.endpoints[2].eject(performance.now());
    for (let n = 0; n < 100; n++) {
      const exchange = exchangeFor(cluster);
      while (beginAttempt(exchange).spec.pod !== "good") expect(attemptFailed(exchange, "connect", true)).toBe(0);
      finishExchange(exchange);
    }
  });

  test("to connect takes turns under a Retry, once every endpoint has refused", () => {
    for (let n = 0; n < 50; n++) {
      const exchange = exchangeFor(clusterOf("a", "b"));
      exchange.retry = compileRetry({ retryOn: ["connect-failure"], numRetries: 3, backoffBaseMs: 1 });
      let tried = "";
      do tried += beginAttempt(exchange).spec.pod;
      while (attemptFailed(exchange, "connect", true) !== undefined);
      expect(["ababa", "babab"]).toContain(tried);
    }
  });

  test("to connect is repeated whatever came before it, while there is an endpoint to try", () => {
    const cluster = clusterOf("a", "b");
    const exchange = exchangeFor(cluster, "POST");
    const closing = beginAttempt(exchange);
    attemptFailed(exchange, "unsent", true);
    expect(beginAttempt(exchange)).not.toBe(closing);
    expect(attemptFailed(exchange, "connect", true)).toBe(0);
    expect(beginAttempt(exchange)).toBe(closing);

    cluster.setEndpoints([{ pod: "new", address: "127.0.0.1", port: 9, ready: true }]);
    expect(attemptFailed(exchange, "connect", true)).toBe(0);
    expect(beginAttempt(exchange).spec.pod).toBe("new");
    expect(attemptFailed(exchange, "connect", true)).toBeUndefined();
  });

  test.each([
    ["POST", "unsent", undefined, true],
    ["POST", "stale", undefined, false],
    ["POST", "reset", undefined, false],
    ["POST", "reset", "connect-failure", false],
    ["POST", "reset", "reset", true],
    ["GET", "stale", undefined, true],
    ["GET", "reset", undefined, false],
  ])("of a %s that was %s, with a Retry on %s, is repeated: %s", (method, failure, condition, repeated) => {
    const exchange = exchangeFor(clusterOf("a", "b"), method);
    exchange.retry = condition && compileRetry({ retryOn: [condition], numRetries: 1, backoffBaseMs: 1 });
    beginAttempt(exchange);
    expect(attemptFailed(exchange, failure, true) !== undefined).toBe(repeated);
  });
});
