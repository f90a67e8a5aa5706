// The record layer and what follows the handshake (RFC 8446 §4.6, §5 and §6), in both roles.
import { describe, expect, test } from "vitest";
import { concat } from "../crypto/bytes.ts";
import type { HandshakeContext } from "./handshake/context.ts";
import { message, vector } from "./messages/wire.ts";
import { plainRecord } from "./records/format.ts";
import { MAX_RECORDS_PER_KEY } from "./records/traffic-key.ts";
import type { AlertName } from "./registry.ts";
import { editHello } from "./testing/faults.ts";
import { clientEnd, mutual, Pair, pair, serverEnd, splitRecords } from "./testing/pair.ts";
import type { CommonOptions } from "./types.ts";

const base = mutual();
const bytes = (length: number) => Buffer.alloc(length, 7);
const of = (...values: number[]) => Uint8Array.from(values);
const KEY_UPDATE = message(24, 0);

/** A finished handshake, and the means to send any record as one side. */
function established(role: "client" | "server", options: Partial<CommonOptions> = {}) {
  let context!: HandshakeContext;
  const grab = (given: HandshakeContext) => {
    context = given;
  };
  const both = new Pair(
    clientEnd({ ...base.client, ...options }, role === "client" ? grab : undefined),
    serverEnd({ ...base.server, ...options }, role === "server" ? grab : undefined),
  ).pump();
  const sealed = (type: number, contents: Uint8Array) => context.writer.key!.record(type, contents);
  const victim = both[role === "client" ? "server" : "client"];
  const feed = (...records: Uint8Array[]) => victim.connection.receive(concat(...records));
  return { both, sender: both[role], victim, sealed, feed, writer: context.writer };
}

type Sealed = (type: number, contents: Uint8Array) => Uint8Array;
const times = (count: number, make: () => Uint8Array) => Array.from({ length: count }, make);

// biome-ignore format: one fault a line
const FAULTS: [string, AlertName, (sealed: Sealed) => Uint8Array[]][] = [
  ["a record over 2^14 + 256 bytes, at its header", "record_overflow", () => [of(23, 3, 3, 0x41, 0x01)]],
  ["plaintext over 2^14 bytes", "record_overflow", (sealed) => [sealed(23, bytes(16_385))]],
  ["padding that takes a record over 2^14 + 1 bytes", "record_overflow", (sealed) => [sealed(0, concat(bytes(16_384), of(23)))]],
  ["a record of only padding", "unexpected_message", (sealed) => [sealed(0, new Uint8Array(20))]],
  ["an unknown outer type", "unexpected_message", () => [plainRecord(24, bytes(3))]],
  ["an unknown inner type", "unexpected_message", (sealed) => [sealed(24, bytes(3))]],
  ["a record shorter than a tag", "bad_record_mac", () => [plainRecord(23, bytes(15))]],
  ["a record of no bytes", "bad_record_mac", () => [plainRecord(23, bytes(0))]],
  ["records out of order", "bad_record_mac", (sealed) => [sealed(23, bytes(1)), sealed(23, bytes(1))].reverse()],
  ["ChangeCipherSpec after Finished", "unexpected_message", () => [plainRecord(20, of(1))]],
  ["close_notify in the clear", "unexpected_message", () => [plainRecord(21, of(1, 0))]],
  ["a KeyUpdate in the clear", "unexpected_message", () => [plainRecord(22, KEY_UPDATE)]],
  ["endless empty records", "unexpected_message", (sealed) => times(33, () => sealed(23, bytes(0)))],
  ["endless user_canceled", "unexpected_message", (sealed) => times(33, () => sealed(21, of(1, 90)))],
  ["an empty alert record", "unexpected_message", (sealed) => [sealed(21, of())]],
  ["an alert split across records", "decode_error", (sealed) => [sealed(21, of(1))]],
  ["two alerts in one record", "decode_error", (sealed) => [sealed(21, of(1, 90, 1, 0))]],
  ["data in the middle of a handshake message", "unexpected_message", (sealed) => [sealed(22, of(24, 0)), sealed(23, bytes(1))]],
  ["two KeyUpdates in one record", "unexpected_message", (sealed) => [sealed(22, concat(KEY_UPDATE, KEY_UPDATE))]],
  ["a KeyUpdate with an unknown request", "illegal_parameter", (sealed) => [sealed(22, message(24, 2))]],
  ["a KeyUpdate that is too long", "decode_error", (sealed) => [sealed(22, message(24, 0, 0))]],
  ["data under the old key after a KeyUpdate", "bad_record_mac", (sealed) => [sealed(22, KEY_UPDATE), sealed(23, bytes(1))]],
  ["a new ClientHello", "unexpected_message", (sealed) => [sealed(22, message(1, bytes(40)))]],
  ["a CertificateRequest after the handshake", "unexpected_message", (sealed) => [sealed(22, message(13, vector(1), vector(2)))]],
];

describe.each(["client", "server"] as const)("from a %s", (role) => {
  test.each(FAULTS)("%s draws %s", (_, alert, make) => {
    const { both, sender, victim, sealed, feed } = established(role);
    feed(...make(sealed));
    expect(victim.failure).toMatchObject({ alert, received: false });
    expect([victim.events, victim.chunks]).toEqual([["secure", "error"], []]);
    both.pump();
    expect(sender.failure).toMatchObject({ alert, received: true });
  });

  test("a replayed record is refused", () => {
    const { victim, sealed, feed } = established(role);
    const record = sealed(23, bytes(3));
    feed(record, record);
    expect([victim.received, victim.failure?.code]).toEqual([bytes(3), "bad_record"]);
  });

  test("padding is taken off, and empty records between data do no harm", () => {
    const { victim, sealed, feed } = established(role);
    for (let round = 0; round < 3; round++) {
      feed(...times(30, () => sealed(23, of())), sealed(0, concat(of(1, 0, 23), new Uint8Array(99))));
    }
    expect([...victim.received]).toEqual([1, 0, 1, 0, 1, 0]);
  });

  test.each([
    ["a warning", of(1, 40), "handshake_failure"],
    ["an unknown alert", of(1, 200), undefined],
  ])("%s is fatal, and is not answered", (_, contents, alert) => {
    const { victim, sealed, feed } = established(role);
    feed(sealed(21, contents));
    expect(victim.failure).toMatchObject({ code: "peer_alert", alert });
    expect(victim.outbox).toEqual([]);
  });

  test("close_notify closes one direction, and what follows it is ignored", () => {
    const { both, sender, victim, feed } = established(role);
    sender.connection.write(Buffer.from("last"));
    sender.connection.close();
    feed(sender.takeOutbox(), bytes(50));
    victim.connection.receiveEnd();
    victim.connection.write(Buffer.from("reply"));
    victim.connection.close();
    both.pump();
    expect([String(victim.received), String(sender.received)]).toEqual(["last", "reply"]);
    expect([victim.events, sender.events]).toEqual(Array(2).fill(["secure", "end"]));
    expect(() => sender.connection.write(bytes(1))).toThrow("closed");
  });

  test("an end without close_notify is an error", () => {
    const { victim } = established(role);
    victim.connection.receiveEnd();
    expect(victim.failure).toMatchObject({ code: "truncated", alert: undefined });
  });

  test("a KeyUpdate is answered only if it asks to be, and may be split across records", () => {
    const { both, sender, victim, sealed, feed, writer } = established(role);
    sender.connection.updateKeys();
    feed(sender.takeOutbox());
    expect(victim.outbox).toHaveLength(0);
    feed(...[...message(24, 1)].map((byte) => sealed(22, of(byte))));
    writer.key = writer.key!.next();
    expect(victim.outbox).toHaveLength(1);
    expect(both.exchange()).toEqual(["ping", "pong"]);
  });

  test("endless KeyUpdates are refused", () => {
    const { both, sender, victim } = established(role);
    for (let count = 0; count < 33; count++) sender.connection.updateKeys();
    both.pump();
    expect(victim.failure?.alert).toBe("unexpected_message");
  });

  test("a peer that never reads cannot pile up answers to KeyUpdates, and gets its due before our next data", () => {
    const { sender, victim, feed } = established(role);
    for (let count = 0; count < 100; count++) {
      sender.connection.updateKeys(true);
      sender.connection.write(bytes(1));
    }
    feed(sender.takeOutbox());
    expect(victim.outbox).toHaveLength(32);
    victim.connection.write(bytes(1));
    expect(victim.outbox).toHaveLength(34);
  });

  test("keys change by themselves, well before the limit of AES-GCM, and sealing stops at the hard limit", () => {
    const { sender, writer } = established(role);
    const seal = () => sender.connection.seal(bytes(30), 0, 1);
    writer.key!.sequence = MAX_RECORDS_PER_KEY / 2 - 1;
    sender.connection.rekeyIfDue();
    expect(sender.outbox).toHaveLength(0);
    seal();
    sender.connection.rekeyIfDue();
    expect([sender.outbox.length, writer.key!.sequence]).toEqual([1, 0]);
    writer.key!.sequence = MAX_RECORDS_PER_KEY;
    expect(seal).toThrow("rekeyIfDue");
  });

  test("write changes keys by itself", () => {
    const { both, sender, victim } = established(role, { rekeyAfterRecords: 2 });
    for (let count = 0; count < 6; count++) sender.connection.write(bytes(1));
    expect(sender.outbox).toHaveLength(8);
    both.pump();
    expect(victim.received).toEqual(bytes(6));
  });
});

test("a server refuses a ticket from its client", () => {
  const { victim, sealed, feed } = established("client");
  feed(sealed(22, message(4, bytes(8), vector(1), vector(2, 1), vector(2))));
  expect(victim.failure?.alert).toBe("unexpected_message");
});

describe("before the keys are agreed", () => {
  const helloOf = () => {
    const client = clientEnd(base.client);
    client.connection.start();
    return client.takeOutbox();
  };
  const CCS = plainRecord(20, of(1));
  const halves = () => [helloOf().subarray(5, 50)].map((half) => plainRecord(22, half));

  // biome-ignore format: one fault a line
  const faults: [string, AlertName, () => Uint8Array[]][] = [
    ["application data", "unexpected_message", () => [plainRecord(23, bytes(30))]],
    ["ChangeCipherSpec before the hello", "unexpected_message", () => [CCS]],
    ["ChangeCipherSpec inside the hello", "unexpected_message", () => [...halves(), CCS]],
    ["ChangeCipherSpec with another value", "unexpected_message", () => [helloOf(), plainRecord(20, of(2))]],
    ["endless ChangeCipherSpecs", "unexpected_message", () => [helloOf(), ...times(33, () => CCS)]],
    ["an empty handshake record", "unexpected_message", () => [plainRecord(22, of())]],
    ["a clear record over 2^14 bytes", "record_overflow", () => [of(22, 3, 1, 0x40, 0x01)]],
    ["a clear Finished", "unexpected_message", () => [helloOf(), plainRecord(22, message(20, bytes(32)))]],
    ["early data that was not announced", "bad_record_mac", () => [helloOf(), plainRecord(23, bytes(30))]],
  ];
  test.each(faults)("%s draws %s", (_, alert, make) => {
    const server = serverEnd(base.server);
    server.connection.receive(concat(...make()));
    expect(server.failure).toMatchObject({ alert, received: false });
  });

  test.each([
    ["GET / HTTP/1.1\r\n", "plain HTTP"],
    ["PRI * HTTP/2.0\r\n", "plain HTTP"],
    ["S", "not TLS"],
    ["\x16\x00", "not TLS"],
  ])("%j is named as not TLS at once", (text, words) => {
    const server = serverEnd(base.server);
    server.connection.receive(Buffer.from(text));
    expect(server.failure).toMatchObject({ code: "not_tls", message: expect.stringContaining(words) });
  });

  test("a close in the middle of the handshake is an error for the peer, not an end", () => {
    const both = pair(base.client, base.server);
    both.client.connection.start();
    both.client.connection.close();
    expect(both.pump().server.events).toEqual(["error"]);
    expect(both.server.failure?.alert).toBe("close_notify");
  });
});

describe.each([
  ["at once", undefined],
  ["with a retry", ["P-256"] as const],
])("early data, declined %s,", (_, groups) => {
  function offer(...sizes: number[]) {
    const announce = editHello("ClientHello", ({ extensions }) => extensions.set("early_data"));
    const both = new Pair(clientEnd(base.client, announce), serverEnd({ ...base.server, groups }));
    both.client.connection.start();
    both.client.outbox.push(...sizes.map((size) => plainRecord(23, bytes(size))));
    return both.pump();
  }

  test("is skipped, and the handshake goes on", () => {
    expect(offer(30, 16_401).exchange()).toEqual(["ping", "pong"]);
  });

  test("is skipped only up to a limit", () => {
    expect(offer(16_000, 16_000, 16_000, 16_000, 16_000).server.failure?.alert).toBe("unexpected_message");
  });

  test("does not excuse a bad record later", () => {
    const { server } = offer(30);
    server.connection.receive(plainRecord(23, bytes(30)));
    expect(server.failure?.alert).toBe("bad_record_mac");
  });
});

test("records start small and grow to full size, unless dynamic sizing is off", () => {
  const sizes = (dynamicRecordSizing?: boolean) => {
    const { sender } = established("server", { dynamicRecordSizing });
    sender.connection.write(bytes(200_000));
    return splitRecords(sender.takeOutbox()).map(({ length }) => length - 22);
  };
  expect(sizes().slice(0, 3)).toEqual([1200, 2400, 3600]);
  expect(sizes().at(-2)).toBe(16_384);
  expect(sizes(false)[0]).toBe(16_384);
});
