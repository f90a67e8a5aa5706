import { describe, expect, test, vi } from "vitest";
import { type Addon, addon } from "../crypto/addon.ts";
import { nativeProvider } from "../crypto/native.ts";
import type { CryptoProvider } from "../crypto/provider.ts";
import { MAX_BACKLOG } from "./connection.ts";
import { SessionCache } from "./resumption/session-cache.ts";
import { TicketKeys } from "./resumption/ticket-keys.ts";
import { clientEnd, End, handshake, mutual, Pair, pair, serverEnd } from "./testing/pair.ts";

const { client, server } = mutual();
const liveKeys = () => (addon as Addon).liveKeys();

test("a mutual handshake is synchronous, post-quantum by default, and reports its state", () => {
  const both = handshake({ ...client, alpn: ["osm", "h2"] }, { ...server, alpn: ["h2", "osm"] });
  const common = { suite: "TLS_AES_128_GCM_SHA256", group: "X25519MLKEM768", alpn: "h2", serverName: "server.test" };
  const [serverLeaf, clientLeaf] = [server, client].map(({ certificates }) => certificates![0]!.chain[0]);
  expect(both.client.state).toMatchObject({ ...common, localCertificate: clientLeaf, peer: { leaf: serverLeaf } });
  expect(both.server.state).toMatchObject({ ...common, offeredAlpn: ["osm", "h2"], peer: { leaf: clientLeaf } });
  expect([both.client.sent.length, both.server.sent.length]).toEqual([2, 1]);
});

describe("the in-place path", () => {
  test("seal and receive work inside the caller's buffer, and touch nothing around the record", () => {
    const both = handshake(client, server);
    const slab = Buffer.alloc(100, 0xee);
    slab.write("hello", 15);
    const end = both.client.connection.seal(slab, 10, 5);
    expect([end, slab.includes("hello"), slab[9], slab[end], both.client.outbox]).toEqual([37, false, 0xee, 0xee, []]);
    const data = vi.spyOn(both.server, "data");
    both.server.connection.receive(slab, 10, end);
    expect(data.mock.calls[0]![0]).toBe(slab);
    expect(data.mock.calls[0]!.slice(1)).toEqual([15, 20]);
    expect(slab.toString("latin1", 15, 20)).toBe("hello");
  });

  test("split records survive the slab's reuse, and share pooled storage without allocating", () => {
    const allocate = vi.fn(nativeProvider.allocate);
    const provider = { ...nativeProvider, allocate };
    const pairs = [0, 1, 2].map(() => handshake({ ...client, provider }, { ...server, provider }));
    const [record, slab] = [Buffer.alloc(64), Buffer.alloc(64)];
    allocate.mockClear();
    for (const both of [...pairs, ...pairs]) {
      record.write("abc", 5);
      const end = both.client.connection.seal(record, 0, 3);
      for (const part of [record.subarray(0, 9), record.subarray(9, end)]) {
        both.server.connection.receive(slab, 0, part.copy(slab));
        slab.fill(0);
      }
    }
    expect(pairs.map((both) => String(both.server.received))).toEqual(["abcabc", "abcabc", "abcabc"]);
    expect(allocate).toHaveBeenCalledTimes(1);
  });

  test.each([
    [0, 16_385, 20_000],
    [0, 9, 30],
    [-1, 1, 30],
    [0.5, 1, 30],
    [0, -1, 30],
    [0, Number.NaN, 30],
  ])("seal refuses start %d and length %d in %d bytes, and loses nothing", (start, length, size) => {
    const both = handshake(client, server);
    expect(() => both.client.connection.seal(Buffer.alloc(size), start, length)).toThrow(RangeError);
    expect(both.exchange()).toEqual(["ping", "pong"]);
  });

  test("nothing can be written before the handshake, or read from outside the buffer", () => {
    const { connection } = serverEnd(server);
    expect(() => connection.write(Buffer.from("x"))).toThrow("before the TLS handshake");
    expect(() => connection.receive(Buffer.alloc(4), 0, 5)).toThrow(RangeError);
  });
});

describe("callbacks", () => {
  test("may feed the peer directly, and so re-enter the connection", () => {
    const [a, b] = [clientEnd(client), serverEnd(server)];
    a.send = (bytes) => void b.connection.receive(bytes);
    b.send = (bytes) => void a.connection.receive(bytes);
    b.secure = () => b.connection.write(Buffer.from("hello "));
    b.data = (buffer, start, end) => b.connection.write(buffer.subarray(start, end));
    a.secure = () => a.connection.write(Buffer.from("echo"));
    a.connection.start();
    expect(String(a.received)).toBe("hello echo");
  });

  test("stop at once after destroy", () => {
    const both = handshake(client, server);
    both.client.connection.write(Buffer.from("one"));
    both.client.connection.write(Buffer.from("two"));
    both.client.connection.close();
    const data = vi.spyOn(both.server, "data").mockImplementation(() => both.server.connection.destroy());
    both.pump().server.connection.receiveEnd();
    expect([data.mock.calls.length, both.server.events]).toEqual([1, ["secure"]]);
  });

  test("that throw reach the caller, and end the connection", () => {
    const both = handshake(client, server);
    both.server.data = () => {
      throw new Error("the app's bug");
    };
    expect(() => both.exchange()).toThrow("the app's bug");
    expect(both.server.connection.writable).toBe(false);
  });
});

describe("while a hook is pending", () => {
  function pending() {
    const hook = Promise.withResolvers<void>();
    const both = handshake(client, { ...server, verifyPeer: () => hook.promise });
    const drain = vi.fn();
    Object.assign(both.server, { drain });
    return { both, hook, drain };
  }

  test("input waits in order, up to and including the end of the transport", async () => {
    const { both, hook, drain } = pending();
    both.client.connection.write(Buffer.from("early"));
    const slab = both.client.takeOutbox();
    expect(both.server.connection.receive(slab)).toBe(false);
    slab.fill(0);
    both.server.connection.receiveEnd();
    expect([both.server.events, both.server.chunks]).toEqual([[], []]);
    hook.resolve();
    await both.settle();
    expect([String(both.server.received), both.server.failure?.code]).toEqual(["early", "truncated"]);
    expect(drain).not.toHaveBeenCalled();
  });

  test("drain says when to go on", async () => {
    const { both, hook, drain } = pending();
    hook.resolve();
    await both.settle();
    expect(drain).toHaveBeenCalledOnce();
  });

  test("no data is delivered if the hook refuses", async () => {
    const { both, hook } = pending();
    both.client.connection.write(Buffer.from("early"));
    both.pump();
    hook.reject(new Error("no"));
    await both.settle();
    expect([both.server.events, both.server.chunks]).toEqual([["error"], []]);
  });

  test("input is bounded", () => {
    const { both } = pending();
    both.server.connection.receive(Buffer.alloc(MAX_BACKLOG + 1));
    expect(both.server.failure?.message).toContain("hook was pending");
  });

  test("its answer does not reach the next peer of a connection that was reset", async () => {
    const { both, hook } = pending();
    const next = new End();
    both.server.connection.reset(next);
    hook.resolve();
    await new Promise(setImmediate);
    expect([both.server.events, next.events, both.server.connection.state]).toEqual([[], [], undefined]);
  });
});

describe("secrets", () => {
  /** Keeps every key, IV and secret that the provider derives. Finished values and binders are public. */
  function watched() {
    const derived: Uint8Array[] = [];
    const hmac: CryptoProvider["hmac"] = (name, key, data) => {
      const output = nativeProvider.hmac(name, key, data);
      if (Buffer.from(data).includes("tls13") && !Buffer.from(data).includes("derived")) derived.push(output);
      return output;
    };
    return { provider: { ...nativeProvider, hmac }, derived };
  }

  test.each([
    ["completed", {}],
    ["failed", { verifyPeer: () => false as never }],
  ])("of a %s handshake are wiped, and its native contexts freed, by destroy", (_, more) => {
    const before = liveKeys();
    const { provider, derived } = watched();
    const both = handshake({ ...client, provider }, { ...server, provider, ...more });
    both.client.connection.destroy();
    both.server.connection.destroy();
    expect(derived.length).toBeGreaterThan(20);
    expect(derived.filter((secret) => secret.some(Boolean))).toEqual([]);
    expect(liveKeys()).toBeLessThanOrEqual(before);
    expect(() => both.client.connection.exportKeyingMaterial("label", 8)).toThrow("live connection");
  });

  test("an open connection holds two native contexts, however it got there", () => {
    const options = [
      { ...client, sessions: new SessionCache() },
      { ...server, tickets: new TicketKeys(nativeProvider) },
    ] as const;
    const before = liveKeys();
    const pairs = [handshake(...options), handshake(...options)];
    pairs[1]!.client.connection.updateKeys(true);
    pairs[1]!.pump();
    expect(liveKeys() - before).toBe(8);
  });

  test("a hook that destroys its own connection leaves none behind", () => {
    const both: Pair = pair(client, { ...server, getCertificate: () => void both.server.connection.destroy() });
    const before = liveKeys();
    both.pump();
    expect([liveKeys() - before, both.server.sent, both.server.events]).toEqual([0, [], []]);
  });
});

test("a connection that is reset serves a new peer with new keys", () => {
  const both = handshake(client, server);
  const material = both.server.connection.exportKeyingMaterial("label", 16);
  const next = Object.assign(new End(), { connection: both.server.connection });
  next.connection.reset(next);
  expect(next.state).toBeUndefined();
  expect(new Pair(clientEnd(client), next).pump().exchange()).toEqual(["ping", "pong"]);
  expect(next.connection.exportKeyingMaterial("label", 16)).not.toEqual(material);
});

test("keying material depends on label and context, and its limits are checked", () => {
  const both = handshake(client, server);
  const { connection } = both.client;
  const material = connection.exportKeyingMaterial("a", 32);
  expect(both.server.connection.exportKeyingMaterial("a", 32, new Uint8Array(0))).toEqual(material);
  expect(connection.exportKeyingMaterial("b", 32)).not.toEqual(material);
  expect(connection.exportKeyingMaterial("a", 32, Uint8Array.of(1))).not.toEqual(material);
  expect(() => connection.exportKeyingMaterial("a", 255 * 32 + 1)).toThrow(RangeError);
  expect(() => connection.exportKeyingMaterial("é", 32)).toThrow(RangeError);
});
