import { once } from "node:events";
import { constants } from "node:http2";
import { expect, test } from "vitest";
import { answerOf, app, eventually, Hop } from "./testing/rig.ts";

const done = (stream) => stream.respond({}, { endStream: true });
const hold = (stream) => stream.respond();
const times = (count, make) => Promise.all(Array.from({ length: count }, make));

test("many clients share one connection", async () => {
  const hop = await Hop.to([await app(done)]);
  await times(10, () => answerOf(hop.client().request()));
  expect(hop.cluster.counters).toMatchObject({ requests: 10, connectionsOpened: 1 });
});

test("one connection's calls reach endpoints that are added later", async () => {
  const reached = new Set();
  const ports = await times(3, (_, n) => app((stream) => reached.add(n) && done(stream)));
  const hop = await Hop.to([]);
  const specs = ports.map((port) => ({ address: "127.0.0.1", port, ready: true }));
  const client = hop.client();
  for (const count of [1, 3]) {
    hop.cluster.setEndpoints(specs.slice(0, count));
    await times(60, () => answerOf(client.request()));
    expect(reached.size).toBe(count);
  }
});

test("an app's limit on streams is met with more connections", async () => {
  const hop = await Hop.to([await app(hold, { maxConcurrentStreams: 2 })]);
  const client = hop.client();
  await times(30, () =>
    once(
      client.request().on("error", () => {}),
      "response",
    ),
  );
  expect(hop.cluster.connections).toBe(15);
});

test("an app that takes no streams at all does not collect connections", async () => {
  const hop = await Hop.to([await app(done, { maxConcurrentStreams: 0 })]);
  expect((await answerOf(hop.client().request())).reset).toBe("REFUSED_STREAM");
  await eventually(() => expect(hop.cluster.connections).toBe(0));
});

test("at maxConnections calls wait their turn, up to maxPendingRequests", async () => {
  const held = [];
  const hop = await Hop.to([await app((stream) => hold(held[held.push(stream) - 1]), { maxConcurrentStreams: 1 })]);
  hop.cluster.limits = { maxConnections: 1, maxPendingRequests: 1 };
  const client = hop.client();
  await once(client.request().resume(), "response");
  const second = client.request().on("error", () => {});
  expect((await answerOf(client.request())).headers["postern-error"]).toBe("upstream_overflow");
  held[0].end();
  await once(second, "response");
  expect(hop.cluster.counters.connectionsOpened).toBe(1);
});

test("maxRequestsPerConnection replaces connections", async () => {
  const hop = await Hop.to([await app(done)]);
  hop.cluster.limits = { maxRequestsPerConnection: 3 };
  const client = hop.client();
  await times(9, () => answerOf(client.request()));
  await eventually(() => expect(hop.cluster.counters).toMatchObject({ connectionsOpened: 3, connectionsActive: 0 }));
});

test("a removed endpoint's call finishes, and then its connection closes", async () => {
  const hop = await Hop.to([await app((stream) => hold(stream.pipe(stream)))]);
  const stream = hop.client().request({ ":method": "POST" });
  await once(stream, "response");
  hop.cluster.endpoints[0].remove();
  expect((await answerOf(stream.end("late"))).body).toBe("late");
  await eventually(() => expect(hop.cluster.connections).toBe(0));
});

test("cancellations from many clients never add up to a flood on one connection", async () => {
  const perSession = new Map();
  const port = await app((stream) => {
    perSession.set(stream.session, (perSession.get(stream.session) ?? 0) + 1);
    hold(stream);
  });
  const client = (await Hop.to([port])).client();
  for (let round = 0; round < 10; round++) {
    await times(25, async () => {
      const stream = client.request();
      await once(stream, "response");
      stream.close(constants.NGHTTP2_CANCEL);
    });
  }
  expect(Math.max(...perSession.values())).toBeLessThan(200);
});
