import fc from "fast-check";
import { expect, test } from "vitest";
import { ConnectionError, errorName } from "./errors.ts";
import { FrameReader } from "./frame-reader.ts";
import { Flag, FrameType, PREFACE } from "./frames.ts";
import { feed, mutated, pieceSizes } from "./testing/mutate.ts";
import { frame, settings, uint32 } from "./testing/wire.ts";

const { DATA, HEADERS, CONTINUATION, PRIORITY, RST_STREAM, PING, GOAWAY, WINDOW_UPDATE, PUSH_PROMISE } = FrameType;
const session = (...frames) => Buffer.concat([PREFACE, settings(), ...frames]);

function events(input, sizes = [input.length || 1]) {
  const seen = [];
  const handler = {
    onDataFrame: (id, length, padding) => seen.push({ id, length, padding, data: "" }),
    onData(bytes, start, end, endStream) {
      seen.at(-1).data += bytes.toString("latin1", start, end) + (endStream ? "<end>" : "");
    },
    onHeaderBlock: (id, bytes, start, end, last) =>
      seen.push({ id, block: bytes.toString("latin1", start, end), last }),
    onReset: (id, reset) => seen.push({ id, reset }),
    onSettings: (settings) => seen.push({ settings }),
    onPing: (payload, ack) => seen.push({ ping: payload.toString("latin1"), ack }),
    onGoAway: (lastId, code, debug) => seen.push({ lastId, code, debug }),
    onWindowUpdate: (id, increment) => seen.push({ id, increment }),
  };
  const reader = new FrameReader(handler, { maxHeadBytes: 1000, maxContinuationFrames: 4 }, true);
  try {
    feed(input, sizes, (bytes, start, end) => reader.read(bytes, start, end));
  } catch (error) {
    if (!(error instanceof ConnectionError)) throw error;
    seen.push(`${errorName(error.code)}: ${error.message}`);
  }
  return seen;
}

const everyKind = [
  frame(HEADERS, Flag.END_HEADERS | Flag.PADDED | Flag.PRIORITY, 1, [2], uint32(0), [16], "head", [0, 0]),
  frame(DATA, Flag.PADDED, 1, [3], "body", [0, 0, 0]),
  frame(DATA, Flag.END_STREAM, 1),
  Buffer.concat([frame(HEADERS, Flag.END_STREAM, 3, "one "), frame(CONTINUATION, Flag.END_HEADERS, 3, "two")]),
  frame(PRIORITY, 0, 9, uint32(1), [1]),
  frame(0x42, 0xff, 7, "an unknown kind"),
  frame(RST_STREAM, 0, 3, uint32(0xffff_ffff)),
  settings([4, 100], [99, 1]),
  frame(PING, Flag.ACK, 0, "12345678"),
  frame(WINDOW_UPDATE, 0, 0, uint32(0x8000_0005)),
  frame(GOAWAY, 0, 0, uint32(3), uint32(11), "why"),
];

test("reads every kind of frame", () => {
  expect(events(session(...everyKind)).slice(1)).toEqual([
    { id: 1, block: "head", last: false },
    { id: 1, length: 8, padding: 4, data: "body" },
    { id: 1, length: 0, padding: 0, data: "<end>" },
    { id: 3, block: "one two", last: true },
    { id: 3, reset: 0xffff_ffff },
    {
      settings: [
        [4, 100],
        [99, 1],
      ],
    },
    { ping: "12345678", ack: true },
    { id: 0, increment: 5 },
    { lastId: 3, code: 11, debug: "why" },
  ]);
});

test.each([
  ["an oversized frame", [frame(DATA, 0, 1, Buffer.alloc(16_385))], /^FRAME_SIZE_ERROR/],
  ["DATA on stream 0", [frame(DATA, 0, 0, "x")], /^PROTOCOL_ERROR.*stream 0/],
  ["too much padding", [frame(DATA, Flag.PADDED, 1, [2], "x")], /^PROTOCOL_ERROR.*padding/],
  ["a push", [frame(PUSH_PROMISE, Flag.END_HEADERS, 1, uint32(2))], /^PROTOCOL_ERROR.*PUSH_PROMISE/],
  ["a frame inside a header block", [frame(HEADERS, 0, 1), frame(PING, 0, 0, "12345678")], /^PROTOCOL_ERROR/],
  [
    "endless empty continuations",
    [frame(HEADERS, 0, 1), ...Array(5).fill(frame(CONTINUATION, 0, 1))],
    /maxContinuationFrames/,
  ],
  ["a huge header block", [frame(HEADERS, 0, 1, Buffer.alloc(4001))], /^ENHANCE_YOUR_CALM.*maxHeadBytes/],
])("refuses %s", (_, frames, error) => {
  expect(events(session(...frames)).at(-1)).toMatch(error);
});

const sessions = fc.array(fc.constantFrom(...everyKind), { minLength: 5, maxLength: 20 }).map((all) => session(...all));

test.each([
  ["valid", sessions],
  ["mutated", mutated(sessions)],
])("%s input gives the same events however it is split", (_, inputs) => {
  const property = fc.property(inputs, pieceSizes, (input, sizes) => {
    expect(events(input, sizes)).toEqual(events(input));
  });
  fc.assert(property, { seed: 9113, numRuns: 400 });
});
