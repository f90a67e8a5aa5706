import { randomBytes } from "node:crypto";
import { describe, expect, test, vi } from "vitest";
import { nativeProvider } from "../../crypto/native.ts";
import { portableProvider } from "../../crypto/portable.ts";
import { makeCa } from "../../pki/testing/index.ts";
import { TlsError } from "../errors.ts";
import { ca, certified, handshake, mutual, pair, SERVER_NAME, trusting } from "../testing/pair.ts";
import type { ClientOptions, ServerOptions, Session } from "../types.ts";
import { SessionCache } from "./session-cache.ts";
import { TicketKeys } from "./ticket-keys.ts";

const HOUR = 3_600_000;
const DAY = 24 * HOUR;
const base = mutual();
const other = makeCa();

/** Options whose client holds a ticket from their server. */
function primed(from = base) {
  const client: ClientOptions = { ...from.client, sessions: new SessionCache() };
  const server: ServerOptions = { ...from.server, tickets: new TicketKeys(nativeProvider) };
  expect(handshake(client, server).client.state?.resumed).toBe(false);
  return { client, server };
}

test("a resumed handshake has a fresh key exchange, no signatures, and the same peers", () => {
  const { client, server } = primed();
  const sign = vi.spyOn(server.certificates![0]!.key, "sign");
  const both = handshake(client, server);
  expect(both.exchange()).toEqual(["ping", "pong"]);
  expect(sign).not.toHaveBeenCalled();
  const resumed = ({ certificates }: ClientOptions | ServerOptions) => ({
    resumed: true,
    group: "X25519MLKEM768",
    peer: { leaf: certificates![0]!.chain[0], root: ca.root },
  });
  expect([both.client.state, both.server.state]).toMatchObject([resumed(server), resumed(client)]);
});

describe.each(["client", "server"] as const)("a %s checks a resumed peer again", (role) => {
  const revoked = () => {
    throw new TlsError("revoked", "revoked since");
  };

  test.each([
    ["against today's roots", { roots: trusting(other) }, "unknown_root"],
    ["against today's date", { now: () => Date.now() + 2 * DAY }, "expired"],
    ["against today's revocations", { verifyPeer: revoked }, "revoked"],
    ["with an asynchronous hook", { verifyPeer: async () => revoked() }, "revoked"],
    ["with verifyConnection", { verifyConnection: revoked }, "revoked"],
  ])("%s", async (_, change, code) => {
    const options = primed();
    Object.assign(options[role], change);
    const judge = (await pair(options.client, options.server).settle())[role];
    expect([judge.events, judge.failure?.code]).toEqual([["error"], code]);
  });

  test("and a peer that has since moved to a new root gets in by a full handshake", () => {
    const options = primed();
    const renewed = certified({ dnsNames: [SERVER_NAME] }, other);
    options[role].roots = trusting(other);
    // Through a hook, so that a client still offers its old session.
    options[role === "client" ? "server" : "client"].getCertificate = () => renewed;
    expect(handshake(options.client, options.server)[role].state).toMatchObject({
      resumed: false,
      peer: { root: other.root },
    });
  });
});

test("a session cannot stand in for an identity that it did not prove", () => {
  const { client, server } = primed();
  const both = handshake({ ...client, identity: { spiffeIds: ["spiffe://cluster.local/db/shop"] } }, server);
  expect(both.client.failure?.code).toBe("wrong_identity");
});

test("a session made without verification is verified before a careful client uses it", () => {
  const { client, server } = primed({ ...base, client: { ...base.client, insecureSkipVerify: true } });
  const careful = { ...client, insecureSkipVerify: false, roots: trusting(other) };
  expect(handshake(careful, server).client.failure?.code).toBe("unknown_root");
});

test("an anonymous session does not satisfy a server that now requires a certificate", () => {
  const { client, server } = primed({
    client: { ...base.client, certificates: [] },
    server: { ...base.server, clientAuth: "none" },
  });
  expect(handshake(client, server).server.state).toMatchObject({ resumed: true, peer: undefined });
  expect(handshake(client, { ...server, clientAuth: "require-and-verify" }).server.failure?.code).toBe(
    "no_certificate",
  );
});

test.each<[string, Partial<ClientOptions>, Partial<ServerOptions>, boolean]>([
  ["another suite with the same hash", {}, { suites: ["TLS_CHACHA20_POLY1305_SHA256"] }, true],
  ["a retry", {}, { groups: ["P-256"] }, true],
  ["the other provider", { provider: portableProvider }, { provider: portableProvider }, true],
  ["a suite with another hash", {}, { suites: ["TLS_AES_256_GCM_SHA384"] }, false],
  ["a retry and another hash", {}, { groups: ["P-256"], suites: ["TLS_AES_256_GCM_SHA384"] }, false],
  ["a new client certificate", { certificates: [certified({})] }, {}, false],
  ["another session key", { sessionKey: "10.0.0.2:80" }, {}, false],
  ["a server with other ticket keys", {}, { tickets: new TicketKeys(nativeProvider) }, false],
  ["a server without tickets", {}, { tickets: undefined }, false],
  ["a server that no longer asks for certificates", {}, { clientAuth: "none" }, false],
])("after %s, the handshake works, and resumes or not as it should", (_, ofClient, ofServer, resumed) => {
  const { client, server } = primed();
  const both = handshake({ ...client, ...ofClient }, { ...server, ...ofServer });
  expect(both.exchange()).toEqual(["ping", "pong"]);
  expect([both.client.state?.resumed, both.server.state?.resumed]).toEqual([resumed, resumed]);
});

test("a server does not take a ticket under another name", () => {
  const { client, server } = primed();
  const session = { ...client.sessions!.take(SERVER_NAME)!, serverName: "other.test" };
  const sessions = { take: () => session, put() {} };
  const both = handshake({ ...client, sessions, serverName: "other.test", identity: () => {} }, server);
  expect(Buffer.from(both.client.sent[0]!).includes(Buffer.from(session.ticket))).toBe(true);
  expect(both.server.state?.resumed).toBe(false);
});

test("resuming does not prolong a session beyond seven days, whatever the client's clock says", () => {
  const { client, server } = primed(mutual(nativeProvider, { notAfter: Date.now() + 30 * DAY }));
  const resumedOn = (day: number) =>
    handshake(client, { ...server, now: () => Date.now() + day * DAY }).server.state?.resumed;
  expect([3, 6, 7.1, 8].map(resumedOn)).toEqual([true, true, false, true]);
});

test("a client does not offer a ticket past its lifetime", () => {
  const { client, server } = primed(mutual(nativeProvider, { notAfter: Date.now() + 30 * DAY }));
  expect(handshake({ ...client, now: () => Date.now() + 7.1 * DAY }, server).server.state?.resumed).toBe(false);
});

describe("ticket keys", () => {
  const state = Uint8Array.of(1, 2, 3);

  test("rotate daily, and are forgotten once their last ticket has expired", () => {
    const keys = new TicketKeys(nativeProvider);
    const [first, sameDay, nextDay] = [0, DAY - 1, DAY].map((now) => keys.seal(state, now));
    const nameOf = (ticket?: Uint8Array) => ticket!.subarray(1, 9);
    expect(nameOf(sameDay)).toEqual(nameOf(first));
    expect(nameOf(nextDay)).not.toEqual(nameOf(first));
    expect(keys.open(sameDay!, 8 * DAY - 1)).toEqual(state);
    expect([keys.open(sameDay!, 8 * DAY), keys.open(nextDay!, 8 * DAY)]).toEqual([undefined, state]);
  });

  test("can be shared between servers, and rotated by hand", () => {
    const [old, current] = [randomBytes(32), randomBytes(32)];
    const { client, server } = primed();
    handshake(client, { ...server, tickets: new TicketKeys(nativeProvider, [old]) });
    const tickets = new TicketKeys(portableProvider, [current, old]);
    expect(handshake(client, { ...server, tickets }).server.state?.resumed).toBe(true);
    tickets.setKeys([current]);
    expect(handshake(client, { ...server, tickets }).server.state?.resumed).toBe(true);
    tickets.setKeys([old]);
    expect(handshake(client, { ...server, tickets }).server.state?.resumed).toBe(false);
    expect(() => tickets.setKeys([randomBytes(16)])).toThrow(RangeError);
  });

  test("open no ticket that was changed or cut", () => {
    const keys = new TicketKeys(nativeProvider);
    const ticket = keys.seal(state, 0);
    for (let at = 0; at < ticket.length; at++) {
      expect(keys.open(ticket.with(at, ticket[at]! ^ 1), 0)).toBeUndefined();
      expect(keys.open(ticket.subarray(0, at), 0)).toBeUndefined();
    }
  });

  test("still open a ticket of format 1", () => {
    const ticket = Buffer.from(
      "01d75904de8bdfda9ab63a007f571b24f8da2144b8956ff669b243cb59624cdbc3d954dee4c22ccc7c006498",
      "hex",
    );
    expect(new TicketKeys(nativeProvider, [new Uint8Array(32)]).open(ticket, 0)).toEqual(state);
  });
});

test("the cache gives each session once, newest first, and drops the server used least recently", () => {
  const session = (ageAdd: number) => ({ ageAdd }) as Session;
  const cache = new SessionCache(2);
  for (const number of [1, 2, 3, 4, 5, 6]) cache.put("a", session(number));
  cache.put("b", session(7));
  expect(cache.take("a")).toEqual(session(6));
  cache.put("c", session(8));
  expect(["b", "c", "a", "a", "a", "a"].map((key) => cache.take(key)?.ageAdd)).toEqual([
    undefined,
    8,
    5,
    4,
    3,
    undefined,
  ]);
});
