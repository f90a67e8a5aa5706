import { once } from "node:events";
import type { Http2Session } from "node:http2";
import fc from "fast-check";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { ErrorCode } from "./errors.ts";
import { Flag, FrameType, MAX_WINDOW, Setting } from "./frames.ts";
import { mutated } from "./testing/mutate.ts";
import { answerOf, app, eventually, Hop } from "./testing/rig.ts";
import { block, frame, GET, head, settings, uint32 } from "./testing/wire.ts";

const { DATA, HEADERS, PING, RST_STREAM, WINDOW_UPDATE } = FrameType;
const POST = { ...GET, ":method": "POST" };
const afterUpload = (stream) =>
  stream.resume().on("end", () => stream.closed || stream.respond({}, { endStream: true }));
const cancel = (id) => frame(RST_STREAM, 0, id, uint32(ErrorCode.CANCEL));
const codes = (hop) => hop.finished.map(({ refusal }) => refusal?.code);

test.each([
  ["a capital in a name", { ...GET, Name: "a" }],
  ["a line break in a value", { ...GET, a: "b\r\nc: d" }],
  ["a connection header", { ...GET, "transfer-encoding": "chunked" }],
  ["a Host unlike its :authority", { ...GET, host: "other" }],
  ["a space in its path", { ...GET, ":path": "/a HTTP/1.1" }],
  ["a path that is a URL", { ...GET, ":path": "http://api/admin" }],
  ["a path in its scheme", { ...GET, ":scheme": "http://api/admin?" }],
  ["a space in its method", { ...GET, ":method": "GET /admin" }],
  ["a pseudo-header last", { a: "b", ...GET }],
  ["a response's pseudo-header", { ...GET, ":status": "200" }],
  ["a length and no body", { ...POST, "content-length": "1" }],
  ["CONNECT and a path", { ...GET, ":method": "CONNECT" }],
])("a request with %s is reset unseen, and the next is served", async (_, headers) => {
  const hop = await Hop.to([await app(afterUpload)]);
  await hop.rawClient(head(1, headers), head(3, GET)).sees(/RST 1 PROTOCOL_ERROR\nHEADERS 3 200/);
  expect(hop.cluster.counters.requests).toBe(1);
  expect(codes(hop)).toEqual(["bad_request", undefined]);
});

describe("limits", () => {
  test("too large a head gets 431, and the connection goes on", async () => {
    const hop = await Hop.to([await app(afterUpload)], { limits: { maxHeadBytes: 20_000 } });
    const client = hop.client();
    expect(await answerOf(client.request({ token: "{".repeat(40_000) }))).toMatchObject({
      headers: { ":status": 431, "postern-error": "head_too_large" },
      body: expect.stringContaining("maxHeadBytes"),
    });
    expect((await answerOf(client.request({ token: "{".repeat(19_000) }))).headers[":status"]).toBe(200);
  });

  test("a stream too many is refused", async () => {
    const hop = await Hop.to([await app(afterUpload)], { limits: { maxConcurrentStreams: 1 } });
    const client = hop.rawClient(head(1, POST, false), head(3, GET), frame(DATA, Flag.END_STREAM, 1));
    await client.sees(/RST 3 REFUSED_STREAM\nHEADERS 1 200/);
    expect(codes(hop)).toEqual(["too_many_streams", undefined]);
  });

  test.each([
    ["sends", cancel],
    ["provokes", (id) => frame(WINDOW_UPDATE, 0, id, uint32(0))],
  ])("a client that %s too many resets is sent away, and its neighbour is not", async (_, reset) => {
    const hop = await Hop.to([await app(afterUpload)], { limits: { maxStreamResets: 10 } });
    const neighbour = hop.rawClient(head(1, POST, false));
    const flood = Array.from({ length: 50 }, (_, n) => [head(2 * n + 1, GET), reset(2 * n + 1)]);
    await hop.rawClient(...flood.flat()).sees(/GOAWAY 21 ENHANCE_YOUR_CALM .*maxStreamResets.*\nclosed/);
    await neighbour.send(frame(DATA, Flag.END_STREAM, 1)).sees(/HEADERS 1 200/);
    expect(codes(hop)).toContain("too_many_streams");
  });

  test("a head that never ends times out", async () => {
    const hop = await Hop.to([], { limits: { headTimeoutMs: 20 } });
    await hop.rawClient(frame(HEADERS, 0, 1, block(GET))).sees(/GOAWAY .*headTimeout.*\nclosed/);
    expect(codes(hop)).toEqual(["head_timeout"]);
  });

  test("a client that pings and never reads is sent away", async () => {
    const hop = await Hop.to([]);
    const { socket } = hop.rawClient();
    socket.pause();
    const pings = Buffer.concat(Array(60_000).fill(frame(PING, 0, 0, "12345678")));
    while (hop.finished.length === 0) await new Promise((resolve) => socket.write(pings, () => setImmediate(resolve)));
    expect(hop.finished[0].refusal.message).toContain("does not read");
  });
});

describe("flow control", () => {
  test("a client that gives no room stops the app within one window", async () => {
    let session: Http2Session;
    let written = 0;
    const port = await app((stream) => {
      session = stream.session;
      stream.respond();
      const more = () =>
        stream.write(Buffer.alloc(16_384), (error) => {
          written += 16_384;
          if (!error) more();
        });
      more();
    });
    const hop = await Hop.to([port]);
    const client = hop.rawClient(settings([Setting.INITIAL_WINDOW_SIZE, 20_000]), head(1, GET));
    await eventually(() => expect(written).toBeGreaterThanOrEqual(512 * 1024));
    for (let trip = 0; trip < 5; trip++) await new Promise((resolve) => session.ping(resolve));
    expect(written).toBeLessThanOrEqual(512 * 1024 + 20_000);
    expect(client.dataBytes).toBe(20_000);

    client.send(frame(WINDOW_UPDATE, 0, 1, uint32(2_000_000)), frame(WINDOW_UPDATE, 0, 0, uint32(MAX_WINDOW >> 1)));
    await eventually(() => expect(client.dataBytes).toBe(2_020_000));
  });

  test("a client that overruns its window loses the stream", async () => {
    const hop = await Hop.to([await app(() => {})]);
    const client = hop.rawClient(head(1, POST, false), ...Array(60).fill(frame(DATA, 0, 1, Buffer.alloc(16_384))));
    await client.sees(/RST 1 FLOW_CONTROL_ERROR$/);
  });
});

describe("draining", () => {
  test("serves what was on its way, refuses what comes after, and closes when idle", async () => {
    const hop = await Hop.to([await app(afterUpload)]);
    const client = hop.rawClient(head(1, GET));
    await client.sees(/HEADERS 1 200/);
    for (const downstream of hop.path.downstreams) downstream.retire();
    client.send(
      head(3, POST, false),
      frame(PING, Flag.ACK, 0, "draining"),
      head(5, GET),
      frame(DATA, Flag.END_STREAM, 3),
    );
    await once(client.socket, "close");
    expect(client.seen.slice(1)).toEqual([
      "GOAWAY 2147483647 NO_ERROR",
      "PING draining",
      "GOAWAY 3 NO_ERROR",
      "RST 5 REFUSED_STREAM",
      "HEADERS 3 200",
      "closed",
    ]);
  });
});

test("a sidecar that falls silent with a stream open is pinged, and given up if it does not answer", async () => {
  vi.useFakeTimers({ toFake: ["setInterval", "clearInterval"] });
  onTestFinished(() => void vi.useRealTimers());
  const hop = await Hop.to([await app((stream) => stream.respond())]);
  const client = hop.rawClient(head(1, GET));
  await client.sees(/HEADERS 1 200/);
  for (const downstream of hop.path.downstreams) downstream.session = {};
  await client.send(settings([Setting.POSTERN_HOP, 1]), frame(PING, 0, 0, "first---")).sees(/PING first/);

  vi.advanceTimersByTime(20_000);
  await client.sees(/PING liveness/);
  await client.send(frame(PING, Flag.ACK, 0, "liveness"), frame(PING, 0, 0, "second--")).sees(/PING second/);
  vi.advanceTimersByTime(20_000);
  expect(hop.finished).toEqual([]);
  vi.advanceTimersByTime(20_000);
  expect(hop.finished).toHaveLength(1);
  await client.sees(/closed/);
});

test("mutated sessions cause no fault, and leave nothing behind", async () => {
  const faults = [];
  const onWarning = (warning) => faults.push(warning.message);
  process.on("warning", onWarning);
  onTestFinished(() => void process.off("warning", onWarning));
  const hop = await Hop.to([await app(afterUpload)]);
  const valid = Buffer.concat([
    head(1, { ...POST, "content-length": "4" }, false),
    frame(DATA, Flag.PADDED, 1, [1], "body", [0]),
    head(3, POST, false),
    head(1, { sum: "1" }),
    settings([Setting.INITIAL_WINDOW_SIZE, 5]),
    frame(WINDOW_UPDATE, 0, 3, uint32(1)),
    cancel(3),
  ]);
  for (const input of fc.sample(mutated(fc.constant(valid)), { seed: 9113, numRuns: 200 })) {
    await once(hop.rawClient(input).socket.end(), "close");
  }
  await eventually(() => expect([hop.path.downstreams.size, hop.cluster.requestsActive]).toEqual([0, 0]));
  expect(faults).toEqual([]);
  expect((await answerOf(hop.client().request())).headers[":status"]).toBe(200);
});
