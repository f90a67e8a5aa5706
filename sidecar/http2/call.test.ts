import { once } from "node:events";
import { constants } from "node:http2";
import { text } from "node:stream/consumers";
import { describe, expect, test } from "vitest";
import { Refusal } from "../exchange/refusal.ts";
import { compileRetry } from "../policy/retry.ts";
import { ErrorCode } from "./errors.ts";
import { FrameType } from "./frames.ts";
import { STATIC_TABLE } from "./hpack/table.ts";
import { answerOf, app, eventually, Hop, listen, rawApp } from "./testing/rig.ts";
import { frame, head, uint32 } from "./testing/wire.ts";

const POST = { ":method": "POST" };
const GRPC = { ...POST, "content-type": "application/grpc+proto" };
const echo = (stream) => {
  stream.respond();
  stream.pipe(stream);
};
const call = (client, headers = {}, body = undefined) => answerOf(client.request(headers).end(body));
const retry = (condition, perTryTimeoutMs = 0) =>
  compileRetry({ retryOn: [condition], numRetries: 2, perTryTimeoutMs, backoffBaseMs: 1 });

/** Treats the first request specially, and echoes the others. */
function firstThenEcho(first) {
  let requests = 0;
  return app((stream) => (requests++ === 0 ? first(stream) : echo(stream)));
}

test("a call leaves one record of what happened", async () => {
  const hop = await Hop.to([await app(echo)]);
  await call(hop.client(), { ...POST, ":path": "/a?b", ":authority": "api", cookie: ["a=1", "b=2"] }, "hello");
  await eventually(() => expect(hop.finished).toHaveLength(1));
  const [record] = hop.finished;
  expect(record).toMatchObject({
    protocol: "HTTP/2",
    status: 200,
    bytesReceived: 5,
    bytesSent: 5,
    flags: "",
    attempts: 1,
  });
  expect(record.request).toMatchObject({ method: "POST", path: "/a?b", authority: "api" });
  expect(record.request.header("cookie")).toBe("a=1; b=2");
  expect(hop.cluster.requestsActive).toBe(0);
});

test("the static table and the Huffman code agree with nghttp2's", async () => {
  const names = STATIC_TABLE.map(({ name }) => name).filter(
    (name) => !/^:|^(host|content-length|transfer-encoding)$/.test(name),
  );
  const visible = Array.from({ length: 224 }, (_, n) => String.fromCharCode(n + 32))
    .join("")
    .replace("\x7f", "\t");
  // Enough short codes that nghttp2 finds Huffman coding worth it.
  const headers = { ...Object.fromEntries(names.map((name) => [name, `my ${name}`])), all: "a".repeat(900) + visible };
  const hop = await Hop.to([await app(echo)]);
  await call(hop.client(), headers);
  const { request } = hop.finished[0];
  expect(Object.fromEntries(Object.keys(headers).map((name) => [name, request.header(name)]))).toEqual(headers);
});

test("the app gets the caller's identity, and none that the caller claims", async () => {
  const claims = { "x-forwarded-client-cert": "forged", x_forwarded_client_cert: "forged" };
  const port = await app((stream, headers) =>
    stream.resume().on("trailers", (trailers) => {
      stream.respond();
      stream.end(JSON.stringify([headers, trailers]));
    }),
  );
  const hop = await Hop.to([port], { direction: "inbound" });
  const stream = hop.client().request({ ...POST, ...claims }, { waitForTrailers: true });
  stream.on("wantTrailers", () => stream.sendTrailers({ ...claims, sum: "1" })).end();
  const { body } = await answerOf(stream);
  expect(body).not.toContain("forged");
  expect(JSON.parse(body)).toMatchObject([
    { "x-forwarded-client-cert": expect.stringContaining("spiffe:") },
    { sum: "1" },
  ]);
});

describe("refusals", () => {
  const denied = new Refusal("access_denied", "no rule allows 100% of /é");

  test("are per request, in the caller's protocol, and say why", async () => {
    const hop = await Hop.to([await app(echo)]);
    hop.judge = ({ request }) => (request.path === "/open" ? undefined : denied);
    const client = hop.client();
    expect(await call(client)).toMatchObject({
      headers: { ":status": 403, "postern-error": "access_denied" },
      body: "postern: no rule allows 100% of /?\n",
    });
    expect(await call(client, { ":method": "HEAD" })).toMatchObject({ headers: { ":status": 403 }, reset: "NO_ERROR" });
    expect((await call(client, GRPC, "x".repeat(200_000))).headers).toMatchObject({
      ":status": 200,
      "grpc-status": "7",
      "grpc-message": "postern: no rule allows 100%25 of /?",
    });
    expect((await call(client, { ":path": "/open" })).headers[":status"]).toBe(200);
  });

  test("end the open streams that lost their right, at both ends, and no others", async () => {
    const cancelled = [];
    const hop = await Hop.to([await app((stream) => echo(stream.on("aborted", () => cancelled.push(stream.id))))]);
    const client = hop.client();
    const streams = [GRPC, POST, { ...POST, ":path": "/open" }].map((headers) => client.request(headers));
    const answers = streams.map(answerOf);
    await Promise.all(streams.map((stream) => once(stream, "response")));
    hop.judge = ({ request }) => (request.path === "/open" ? undefined : denied);
    for (const downstream of hop.path.downstreams) downstream.recheck();
    streams[2].end("still here");
    expect(await Promise.all(answers)).toMatchObject([
      { trailers: { "grpc-status": "7", "postern-error": "access_denied" } },
      { reset: "INTERNAL_ERROR" },
      { body: "still here", reset: "NO_ERROR" },
    ]);
    await eventually(() => expect(cancelled).toEqual([1, 3]));
  });

  test.each([
    [
      "speaks HTTP/1",
      () => listen((socket) => socket.end("HTTP/1.1 400 Bad Request\r\n\r\n")),
      /not seem to speak HTTP\/2/,
    ],
    ["sends no status", () => rawApp((peer, id) => peer.send(head(id, { a: "b" }))), /:status is missing/],
    ["sends too large a head", () => app((stream) => stream.respond({ a: "b".repeat(5000) })), /maxHeadBytes/],
  ])("an app that %s gives 502", async (_, start, reason) => {
    const hop = await Hop.to([await start()], { limits: { maxHeadBytes: 4096 } });
    expect(await call(hop.client())).toMatchObject({
      headers: { ":status": 502, "postern-error": "bad_response" },
      body: expect.stringMatching(reason),
    });
  });

  test.each([
    ["has not enabled it", () => app(echo), 501],
    ["closes before its settings", () => listen((socket) => socket.destroy()), 503],
  ])("extended CONNECT to an app that %s is answered", async (_, start, status) => {
    const client = (await Hop.to([await start()])).client();
    await once(client, "remoteSettings");
    expect((await call(client, { ":method": "CONNECT", ":protocol": "websocket" })).headers[":status"]).toBe(status);
  });
});

test("a gRPC server that dies after a message gives that message, and then UNAVAILABLE", async () => {
  const port = await rawApp((peer, id) =>
    peer.send(head(id, { ":status": "200" }, false), frame(FrameType.DATA, 0, id, "message")).socket.end(),
  );
  const client = (await Hop.to([port])).client();
  expect(await call(client, GRPC)).toMatchObject({ body: "message", trailers: { "grpc-status": "14" } });
});

describe("without a Retry policy", () => {
  test("a refused POST is sent again, body and all", async () => {
    const hop = await Hop.to([await firstThenEcho((stream) => stream.close(constants.NGHTTP2_REFUSED_STREAM))]);
    expect((await call(hop.client(), POST, "once")).body).toBe("once");
  });

  test("a POST that a GOAWAY passed over goes to another endpoint", async () => {
    const leaving = await rawApp((peer) => peer.send(frame(FrameType.GOAWAY, 0, 0, uint32(0), uint32(0))));
    const hop = await Hop.to([leaving, await app(echo)]);
    const client = hop.client();
    const answers = await Promise.all(Array.from({ length: 40 }, () => call(client, POST, "once")));
    expect(new Set(answers.map(({ body }) => body))).toEqual(new Set(["once"]));
    expect(hop.cluster.counters.requests).toBeGreaterThan(40);
  });

  test("a refusal of a body too large to keep reaches the client as it is", async () => {
    const port = await app((stream) => text(stream).then(() => stream.close(constants.NGHTTP2_REFUSED_STREAM)));
    const hop = await Hop.to([port]);
    expect((await call(hop.client(), POST, "x".repeat(100_000))).reset).toBe("REFUSED_STREAM");
    expect(hop.cluster.counters.requests).toBe(1);
  });

  test.each([
    ["GET", 200, 3],
    ["POST", 503, 2],
  ])("a %s that meets a closing connection gives %i", async (method, status, expected) => {
    let requests = 0;
    const port = await rawApp((peer, id) =>
      ++requests === 2 ? peer.socket.end() : peer.send(head(id, { ":status": "200" })),
    );
    const client = (await Hop.to([port])).client();
    await call(client);
    expect((await call(client, { ":method": method })).headers[":status"]).toBe(status);
    expect(requests).toBe(expected);
  });

  test("an app cannot claim that it never saw a request", async () => {
    const port = await app((stream) =>
      stream.respond({ ":status": 503, "postern-hop": "unreachable" }, { endStream: true }),
    );
    const hop = await Hop.to([port, port]);
    expect((await call(hop.client(), POST)).headers).not.toHaveProperty("postern-hop");
    expect(hop.cluster.counters.requests).toBe(1);
  });
});

describe("a Retry policy", () => {
  test.each([
    ["5xx", (stream) => stream.respond({ ":status": 500 })],
    ["unavailable", (stream) => stream.respond({ "grpc-status": "14" }, { endStream: true })],
    ["reset", (stream) => stream.close(ErrorCode.INTERNAL_ERROR)],
  ])("on %s sends the body again", async (condition, first) => {
    const hop = await Hop.to([await firstThenEcho(first)], { retry: retry(condition) });
    expect((await call(hop.client(), POST, "again")).body).toBe("again");
    expect(hop.cluster.counters).toMatchObject({ retries: 1, retrySuccesses: 1 });
  });

  test("is not made past maxRetries, and the caller gets the app's own answer", async () => {
    const failing = await app((stream) => stream.respond({ ":status": 500 }, { endStream: true }));
    const hop = await Hop.to([failing], { retry: retry("5xx") });
    hop.cluster.limits = { maxRetries: 0 };
    expect((await call(hop.client())).headers).toMatchObject({ ":status": 500 });
    expect(hop.finished).toMatchObject([{ attempts: 1, flags: "UO" }]);
  });

  test("gives up on tries that take too long", async () => {
    const hop = await Hop.to([await app(() => {})], { retry: retry("5xx", 20) });
    expect((await call(hop.client())).headers).toMatchObject({ ":status": 504, "postern-error": "upstream_timeout" });
    expect(hop.finished).toMatchObject([{ attempts: 3, flags: "URX,UT" }]);
  });
});
