import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { nativeProvider } from "../crypto/native.ts";
import { portableProvider } from "../crypto/portable.ts";
import type { CryptoProvider } from "../crypto/provider.ts";
import { plainRecord } from "./records/format.ts";
import { GROUPS, SUITES } from "./registry.ts";
import { SessionCache } from "./resumption/session-cache.ts";
import { TicketKeys } from "./resumption/ticket-keys.ts";
import { alter } from "./testing/faults.ts";
import { clientEnd, type End, handshake, type Meddle, mutual, Pair, serverEnd, splitRecords } from "./testing/pair.ts";
import { seededRandom } from "./testing/random.ts";
import type { CommonOptions } from "./types.ts";

const SEED = 8446;
const check = <T>(property: fc.IProperty<T>, numRuns: number) => fc.assert(property, { seed: SEED, numRuns });

// Ed25519 signatures are deterministic, so with seeded randomness a whole conversation is.
const base = mutual(nativeProvider, { keyType: "ed25519" });
const PAYLOAD = Buffer.from(seededRandom(0)(3000));

function seeded(options: Partial<CommonOptions> = {}, meddle?: Meddle): Pair {
  const common = { groups: ["X25519"], ...options } as const;
  return new Pair(
    clientEnd({ ...base.client, ...common, random: seededRandom(1) }, meddle),
    serverEnd({ ...base.server, ...common, random: seededRandom(2) }, meddle),
  );
}

/** A handshake, then data, a key update and a close in each direction. */
function converse(both: Pair) {
  both.pump();
  const steps = [
    (end: End) => end.connection.write(PAYLOAD),
    (end: End) => end.connection.updateKeys(true),
    (end: End) => end.connection.write(PAYLOAD.subarray(0, 10)),
    (end: End) => end.connection.close(),
  ];
  for (const step of steps) {
    for (const end of [both.client, both.server]) if (end.connection.writable) step(end);
    both.pump();
  }
  const outcome = ({ events, received, sent }: End) => ({
    events,
    received: received.toString("hex"),
    sent: Buffer.concat(sent).toString("hex"),
  });
  return { client: outcome(both.client), server: outcome(both.server) };
}

const expected = converse(seeded());
const sizes = fc.array(fc.oneof(fc.integer({ min: 1, max: 7 }), fc.integer({ min: 1, max: 2000 })), { minLength: 1 });

function* cut(bytes: Uint8Array, lengths: number[]) {
  for (let at = 0, turn = 0; at < bytes.length; turn++) {
    const length = lengths[turn % lengths.length]!;
    yield bytes.subarray(at, at + length);
    at += length;
  }
}

test("the conversation that the properties start from is a whole one", () => {
  const whole = {
    events: ["secure", "end"],
    received: Buffer.concat([PAYLOAD, PAYLOAD.subarray(0, 10)]).toString("hex"),
  };
  expect(expected).toMatchObject({ client: whole, server: whole });
});

test("any split of the bytes into reads, through one reused slab, gives the same result", () => {
  const slab = Buffer.alloc(2010);
  const property = fc.property(sizes, (lengths) => {
    const both = seeded();
    both.deliver = (to, bytes) => {
      for (const piece of cut(bytes, lengths)) {
        slab.set(piece, 3);
        to.connection.receive(slab, 3, 3 + piece.length);
        slab.fill(0x17);
      }
    };
    expect(converse(both)).toEqual(expected);
  });
  fc.assert(property, { seed: SEED, numRuns: 25, examples: [[[1]]] });
});

test("any split of the handshake messages into records gives the same result", () => {
  const property = fc.property(sizes, (lengths) => {
    const fragmenting: Meddle = ({ writer }) => {
      const control = writer.control.bind(writer);
      writer.control = (type, contents) =>
        Buffer.concat([...cut(contents, type === 22 ? lengths : [2])].map((piece) => control(type, piece)));
    };
    const { client, server } = converse(seeded({}, fragmenting));
    expect([client, server]).toMatchObject(
      Array(2).fill({ events: ["secure", "end"], received: expected.client.received }),
    );
  });
  fc.assert(property, { seed: SEED, numRuns: 15, examples: [[[1]]] });
});

describe.each(["client", "server"] as const)("a byte changed on its way to the %s", (role) => {
  const stream = Buffer.from(expected[role === "client" ? "server" : "client"].sent, "hex");
  const records = splitRecords(stream);
  const firstData = records.findIndex(({ length }) => length === 1222);
  // The version in a clear record's header is in no transcript, and must be ignored (RFC 8446 §5.1).
  const changes = fc
    .record({ index: fc.nat(records.length - 1), offset: fc.nat(), mask: fc.integer({ min: 1, max: 255 }) })
    .map(({ index, offset, mask }) => ({ index, offset: offset % records[index]!.length, mask }))
    .filter(({ index, offset }) => records[index]![0] === 23 || (offset !== 1 && offset !== 2));

  test("never yields data from that record on, nor a clean end", () => {
    const property = fc.property(changes, ({ index, offset, mask }) => {
      const victim = seeded()[role];
      const changed = records.with(index, Buffer.from(records[index]!.with(offset, records[index]![offset]! ^ mask)));
      victim.connection.start();
      victim.connection.receive(Buffer.concat(changed));
      victim.connection.receiveEnd();

      const honest = seeded()[role];
      honest.connection.start();
      honest.connection.receive(Buffer.concat(records.slice(0, index)));
      expect(victim.received.equals(honest.received)).toBe(true);
      expect(victim.events).toEqual(index < firstData ? ["error"] : ["secure", "error"]);
      expect(victim.failure?.code).not.toBe("internal");
    });
    check(property, 100);
  });
});

test("a byte changed in any message, by a peer that has the keys, is a protocol matter and never a crash", () => {
  const names = [
    "ClientHello",
    "ServerHello",
    "EncryptedExtensions",
    "CertificateRequest",
    "Certificate",
    "CertificateVerify",
    "Finished",
    "NewSessionTicket",
  ] as const;
  const change = fc.record({
    name: fc.constantFrom(...names),
    offset: fc.nat(),
    value: fc.nat(255),
    byClient: fc.boolean(),
    resume: fc.boolean(),
  });
  const property = fc.property(change, ({ name, offset, value, byClient, resume }) => {
    const client = { ...base.client, groups: ["X25519"] as const, sessions: new SessionCache() };
    const server = { ...base.server, tickets: new TicketKeys(nativeProvider) };
    if (resume) handshake(client, server);
    const meddle = alter(name, (raw) => raw.with(offset % raw.length, value));
    const both = new Pair(
      clientEnd(client, byClient ? meddle : undefined),
      serverEnd(server, byClient ? undefined : meddle),
    );
    expect(both.pump()[byClient ? "server" : "client"].failure?.code).not.toBe("internal");
  });
  check(property, 120);
});

test("arbitrary records are refused without a crash", () => {
  const record = fc.tuple(fc.integer({ min: 20, max: 23 }), fc.uint8Array({ maxLength: 80 }));
  const property = fc.property(
    fc.array(record),
    fc.constantFrom("client" as const, "server" as const),
    (list, role) => {
      const victim = seeded()[role];
      victim.connection.receive(Buffer.concat(list.map(([type, contents]) => plainRecord(type, contents))));
      victim.connection.receiveEnd();
      expect(victim.events).toEqual(["error"]);
      expect(victim.failure?.code).not.toBe("internal");
    },
  );
  check(property, 100);
});

test.each(GROUPS.map(({ name }, index) => ({ group: name, suite: SUITES[index % SUITES.length]!.name })))(
  "the two providers send the very same bytes with $group and $suite",
  ({ group, suite }) => {
    const run = (provider: CryptoProvider) => converse(seeded({ provider, groups: [group], suites: [suite] }));
    const native = run(nativeProvider);
    expect(native.client.events).toEqual(["secure", "end"]);
    expect(run(portableProvider)).toEqual(native);
  },
);
