import { Duplex, duplexPair } from "node:stream";
import fc from "fast-check";
import { afterEach, describe, expect, test, vi } from "vitest";
import type { OutboundService, ProxyConfig } from "./config.ts";
import { ConfigAssembler, encodeConfigChange } from "./config-changes.ts";
import { encodeFrame, FrameReader, HEARTBEAT_FRAME } from "./frames.ts";
import type { ControllerMessage } from "./messages.ts";
import { HEARTBEAT_MS, MessageStream } from "./stream.ts";

const LIMIT = 1 << 20;

describe("frames", () => {
  test("give the same messages however the bytes are split", () => {
    const messages = [{ type: "a" }, { type: "b", text: "é".repeat(20_000) }, { type: "c" }];
    const bytes = Buffer.concat(messages.flatMap((message) => [encodeFrame(JSON.stringify(message)), HEARTBEAT_FRAME]));
    fc.assert(
      fc.property(fc.array(fc.nat(bytes.length)), (cuts) => {
        const reader = new FrameReader(LIMIT);
        const ends = [...cuts.sort((a, b) => a - b), bytes.length];
        expect(ends.flatMap((end, i) => [...reader.read(bytes.subarray(ends[i - 1] ?? 0, end))])).toEqual(messages);
      }),
      { seed: 1, numRuns: 50 },
    );
  });

  test("of version 1 stay readable", () => {
    const stored = Buffer.from("010000001e7b2274797065223a2277656c636f6d65222c2276657273696f6e223a317d", "hex");
    expect([...new FrameReader(LIMIT).read(stored)]).toEqual([{ type: "welcome", version: 1 }]);
  });

  test.each([
    ["a length over the limit, before its body", Buffer.from([1, 0, 0x10, 0, 1]), "over the limit"],
    ["a small frame that inflates past the limit", encodeFrame(" ".repeat(LIMIT + 1)), "over the limit"],
    ["another protocol", Buffer.from("GET / HTTP/1.1\r\n"), "does not speak"],
    ["broken JSON, without quoting it", encodeFrame('{"token":secret'), /^a message is not valid JSON$/],
    ["a message with no type", encodeFrame("null"), "no type"],
  ])("refuse %s", (_, bytes, message) => {
    expect(() => [...new FrameReader(LIMIT).read(bytes)]).toThrow(message);
  });
});

describe("a stream", () => {
  afterEach(() => vi.useRealTimers());
  const open = (socket: Duplex, onClose = vi.fn()) => {
    return { onClose, stream: new MessageStream(socket, { maxMessageBytes: LIMIT, onMessage() {}, onClose }) };
  };

  test("stays open while idle, and closes when the peer falls silent", async () => {
    vi.useFakeTimers({ toFake: ["setInterval", "clearInterval"] });
    const [near, far] = duplexPair();
    const { onClose } = open(near);
    open(far);
    await vi.advanceTimersByTimeAsync(20 * HEARTBEAT_MS);
    expect(onClose).not.toHaveBeenCalled();
    far.cork();
    await vi.advanceTimersByTimeAsync(5 * HEARTBEAT_MS);
    expect(String(onClose.mock.calls[0]![0])).toContain("silent");
  });

  test("closes rather than queue without end for a peer that does not read", () => {
    const { stream, onClose } = open(new Duplex({ read() {}, write() {} }));
    for (let i = 0; i < 12; i++) stream.sendFrames(Buffer.alloc(LIMIT));
    expect(String(onClose.mock.calls[0]![0])).toContain("stopped reading");
  });
});

describe("configuration", () => {
  const service = (name: string, port = 80) => ({ namespace: "shop", name, port }) as OutboundService;
  const many = Object.fromEntries(Array.from({ length: 1000 }, (_, i) => [`s${i}`, service(`s${i}`)]));
  const first = { settings: { appHost: "a" }, inbound: [], services: many } as unknown as ProxyConfig;

  function deliver(assembler: ConfigAssembler, frames: Buffer | undefined): ProxyConfig {
    const messages = [...new FrameReader(LIMIT).read(frames!)] as ControllerMessage[];
    for (const message of messages) if (message.type === "services") assembler.stage(message);
    return assembler.commit(messages.find((message) => message.type === "config")!);
  }

  test("travels as changes only, and what is unchanged keeps its identity", () => {
    const assembler = new ConfigAssembler();
    const before = deliver(assembler, encodeConfigChange(undefined, first, 1));
    const { s1: _, ...rest } = many;
    const next = { ...first, services: { ...rest, s2: service("s2", 81) } };
    const change = encodeConfigChange(first, next, 2)!;
    const after = deliver(assembler, change);
    expect(change.length).toBeLessThan(200);
    expect([before, after]).toEqual([first, next]);
    expect(after.settings).toBe(before.settings);
    expect(after.services.s3).toBe(before.services.s3);
    expect(deliver(assembler, encodeConfigChange(next, { ...next, inbound: [{}] as never }, 3)).services).toBe(
      after.services,
    );
  });

  test("is not sent when only object identities differ", () => {
    expect(encodeConfigChange(first, structuredClone(first), 2)).toBeUndefined();
  });

  test("loses on a new stream the services that went while there was none", () => {
    const before = deliver(new ConfigAssembler(), encodeConfigChange(undefined, first, 1));
    const again = (services: ProxyConfig["services"]) =>
      deliver(new ConfigAssembler(before), encodeConfigChange(undefined, { ...first, services }, 1)).services;
    expect(again(many)).toBe(before.services);
    expect(again({ s7: many.s7! })).toEqual({ s7: many.s7 });
    expect(again({})).toEqual({});
  });

  test("is serialised once for all the proxies that share it", () => {
    const toJSON = vi.fn(() => ({}));
    const services = { shared: { toJSON } as never };
    for (let i = 0; i < 5; i++)
      encodeConfigChange(undefined, { ...first, services: i % 2 ? services : { ...services } }, 1);
    expect(toJSON).toHaveBeenCalledOnce();
  });
});
