import { describe, expect, test, vi } from "vitest";
import { nativeProvider } from "../../crypto/native.ts";
import { TlsError } from "../errors.ts";
import { parseClientHello } from "../messages/client-hello.ts";
import { extension } from "../messages/extensions.ts";
import { u16, vector } from "../messages/wire.ts";
import { plainRecord } from "../records/format.ts";
import { Extension } from "../registry.ts";
import { SessionCache } from "../resumption/session-cache.ts";
import { TicketKeys } from "../resumption/ticket-keys.ts";
import { editHello, replace } from "../testing/faults.ts";
import { clientEnd, handshake, mutual, Pair, serverEnd, splitRecords } from "../testing/pair.ts";
import { seededRandom } from "../testing/random.ts";
import type { ClientOptions } from "../types.ts";
import { specFromClientHello } from "./capture.ts";
import { unsupportedOffers } from "./check.ts";
import { defaultSpec } from "./default.ts";
import { Dialer } from "./dialer.ts";
import { chromeHello, firefoxHello, randomHello } from "./presets.ts";
import { GREASE, type HelloExtension, type HelloSpec, isGrease } from "./spec.ts";

const { client, server } = mutual();
const plain = defaultSpec(client);
const plus = (...more: HelloExtension[]): HelloSpec => ({ ...plain, extensions: [...plain.extensions, ...more] });

function sent(hello: HelloSpec, more: Partial<ClientOptions> = {}) {
  const end = clientEnd({ ...client, hello, ...more });
  end.connection.start();
  return parseClientHello(end.takeOutbox().subarray(5));
}
const order = (hello: HelloSpec) => [...sent(hello).extensions.keys()].map((type) => (isGrease(type) ? GREASE : type));

describe("a spec", () => {
  const spec: HelloSpec = {
    suites: [0x1303, GREASE, 0x1301],
    compatibilityMode: false,
    extensions: [
      { type: 0x4242, data: Uint8Array.of(1, 2, 3) },
      { type: "grease" },
      { type: "key_share", groups: [GREASE, 29] },
      { type: "padding", to: 700 },
      { type: "signature_algorithms", schemes: [0x0403] },
      { type: "supported_versions", versions: [0x0304] },
      { type: "supported_groups", groups: [GREASE, 29] },
      { type: "grease", data: Uint8Array.of(0) },
    ],
  };

  test("decides order, GREASE, padding and custom extensions", () => {
    const hello = sent(spec);
    expect(order(spec)).toEqual([0x4242, GREASE, 51, 21, 13, 43, 10, GREASE]);
    expect([hello.raw.length, hello.sessionId.length, ...hello.extensions.get(0x4242)!]).toEqual([700, 0, 1, 2, 3]);
    expect(hello.suites.map(isGrease)).toEqual([false, true, false]);
    expect(hello.keyShares[0]!.group).toBe(hello.groups[0]);
    expect(handshake({ ...client, hello: spec }, server).exchange()).toEqual(["ping", "pong"]);
  });

  test("draws new GREASE values for each connection", () => {
    const random = seededRandom(1);
    expect(new Set(Array.from({ length: 8 }, () => sent(spec, { random }).suites[1])).size).toBeGreaterThan(2);
  });

  test("does not let a server choose GREASE, or get a staple that was not asked for", () => {
    const withZeroSeed = { ...client, hello: spec, random: (length: number) => new Uint8Array(length).fill(16) };
    const run = (meddle: Parameters<typeof serverEnd>[1]) =>
      new Pair(clientEnd(withZeroSeed), serverEnd(server, meddle)).pump().client.failure?.alert;
    expect(run(editHello("ServerHello", (hello) => void hello.suites.unshift(GREASE)))).toBe("illegal_parameter");
    expect(run(replace("EncryptedExtensions", vector(2, extension(GREASE))))).toBe("unsupported_extension");
    const certificates = [{ ...server.certificates![0]!, ocspStaple: Uint8Array.of(1) }];
    expect(handshake(withZeroSeed, { ...server, certificates }).client.state?.peer).toMatchObject({
      ocspStaple: undefined,
    });
  });

  test("comes back from its own bytes, whether a message or split records", () => {
    const { raw } = sent(spec);
    const records = Buffer.concat([
      plainRecord(22, raw.subarray(0, 3)),
      plainRecord(22, raw.subarray(3)),
      plainRecord(20, raw),
    ]);
    const expected = { ...spec, extensions: spec.extensions.with(1, { type: "grease", data: new Uint8Array(0) }) };
    expect(specFromClientHello(raw)).toEqual(expected);
    expect(specFromClientHello(records)).toEqual(expected);
    for (const bad of [raw.subarray(0, 100), Buffer.from("GET / HTTP/1.1"), new Uint8Array(0)]) {
      expect(() => specFromClientHello(bad)).toThrow("not a whole ClientHello");
    }
  });

  test.each<[HelloSpec, string]>([
    [plus({ type: "server_name" }), "twice"],
    [plus({ type: Extension.pre_shared_key, data: Uint8Array.of(0) }), "pre_shared_key as raw bytes"],
    [{ ...plain, extensions: plain.extensions.filter(({ type }) => type !== "key_share") }, "lacks key_share"],
    [{ ...spec, extensions: spec.extensions.with(2, { type: "key_share", groups: [256] }) }, "not implemented"],
    [{ ...spec, extensions: spec.extensions.with(2, { type: "key_share", groups: [23] }) }, "not in supported_groups"],
  ])("that cannot work is refused (%#)", (hello, words) => {
    expect(() => clientEnd({ ...client, hello })).toThrow(words);
  });

  test("that offers what the engine lacks is told so, and fails clearly if the server takes it up", () => {
    const hello = plus({ type: 17613, data: Uint8Array.of(0) }, { type: 27, data: Uint8Array.of(2, 0, 2) });
    expect(unsupportedOffers(hello)).toEqual(["application_settings", "compress_certificate"]);
    const takesItUp = serverEnd(server, replace("EncryptedExtensions", vector(2, extension(17613))));
    expect(new Pair(clientEnd({ ...client, hello }), takesItUp).pump().client.failure?.message).toContain(
      "application_settings",
    );
  });
});

describe.each([
  ["Chrome's", chromeHello],
  ["Firefox's", firefoxHello],
  ...[1, 2, 3, 4, 5, 6].map((seed) => [`random ${seed}'s`, randomHello(seededRandom(seed))] as const),
])("%s shape", (_, hello) => {
  test("offers nothing that the engine cannot do", () => expect(unsupportedOffers(hello)).toEqual([]));

  test.each([undefined, ["P-384"] as const])("connects and resumes with our server, groups %j", (groups) => {
    const ofClient = { ...client, hello, sessions: new SessionCache(), alpn: ["h2"] };
    const ofServer = { ...server, groups, tickets: new TicketKeys(nativeProvider), alpn: ["h2"] };
    for (const resumed of [false, true]) {
      const both = handshake(ofClient, ofServer);
      expect(both.exchange()).toEqual(["ping", "pong"]);
      expect(both.server.state).toMatchObject({
        resumed,
        retried: !!groups,
        alpn: "h2",
        group: groups?.[0] ?? "X25519MLKEM768",
      });
    }
  });
});

test("Chrome's extensions move between their GREASE ends, Firefox's stay, and random shapes differ", () => {
  const [first, second] = [order(chromeHello), order(chromeHello)];
  expect(first).not.toEqual(second);
  expect([first[0], first.at(-1), first.toSorted()]).toEqual([GREASE, GREASE, second.toSorted()]);
  expect(order(firefoxHello)).toEqual([0, 23, 0xff01, 10, 11, 35, 16, 5, 18, 51, 43, 13, 45, 28, 0xfe0d]);
  expect(randomHello()).not.toEqual(randomHello());
});

test("Firefox's record_size_limit binds us if the server answers it", () => {
  const limit = replace("EncryptedExtensions", vector(2, extension(Extension.record_size_limit, u16(100))));
  const both = new Pair(clientEnd({ ...client, hello: firefoxHello }), serverEnd(server, limit)).pump();
  expect(both.exchange("x".repeat(1000))[0]).toHaveLength(1000);
  expect(Math.max(...splitRecords(Buffer.concat(both.client.sent.slice(1))).map(({ length }) => length))).toBe(
    5 + 100 + 16,
  );
  expect(() => both.client.connection.seal(Buffer.alloc(200), 0, 100)).toThrow("0 to 99 bytes");
});

describe("a dialer", () => {
  const picky = {
    ...server,
    getOptions({ suites }: { suites: readonly number[] }) {
      if (suites.some(isGrease)) throw new TlsError("incompatible", "no GREASE here");
      return undefined;
    },
  };
  const attemptOn = (target: typeof server, more: Partial<ClientOptions> = {}) =>
    vi.fn(async (hello: HelloSpec) => {
      const end = handshake({ ...client, hello, ...more }, target).client;
      if (end.failure) throw end.failure;
      return hello;
    });

  test("tries hellos until one works, and begins with it the next time, for that server", async () => {
    const [dialer, attempt] = [new Dialer(), attemptOn(picky)];
    expect(await dialer.dial("picky", attempt)).toBe(firefoxHello);
    expect(await dialer.dial("picky", attempt)).toBe(firefoxHello);
    expect(attempt).toHaveBeenCalledTimes(3);
    expect(await dialer.dial("easy", attemptOn(server))).toBe(chromeHello);
  });

  test("reports every failure when none works", async () => {
    const dialing = new Dialer([chromeHello, { ...chromeHello }]).dial("picky", attemptOn(picky));
    await expect(dialing).rejects.toMatchObject({ errors: [{ code: "peer_alert" }, { code: "peer_alert" }] });
  });

  test("does not try again after a wrong certificate", async () => {
    const attempt = attemptOn(server, { serverName: "other.test" });
    await expect(new Dialer().dial("server", attempt)).rejects.toMatchObject({ code: "wrong_identity" });
    expect(attempt).toHaveBeenCalledOnce();
  });
});
