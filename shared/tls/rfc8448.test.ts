// The engine replays each side of the RFC's traces, given that side's random values, and must send the same bytes.
import { readFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { nativeProvider } from "../crypto/native.ts";
import { portableProvider } from "../crypto/portable.ts";
import type { CryptoProvider } from "../crypto/provider.ts";
import { parseCertificate } from "../pki/certificate.ts";
import { specFromClientHello } from "./hello/capture.ts";
import type { HelloSpec } from "./hello/spec.ts";
import { parseCertificateMessage } from "./messages/certificate.ts";
import { parseClientHello } from "./messages/client-hello.ts";
import { Extension, MessageType, SCHEMES } from "./registry.ts";
import { encodeSessionState } from "./resumption/server.ts";
import { SessionCache } from "./resumption/session-cache.ts";
import { clientEnd, type End, type Meddle, serverEnd, splitRecords } from "./testing/pair.ts";
import type { CertifiedKey, ClientOptions, ServerOptions } from "./types.ts";

type Side = Record<"privateKeys" | "messages" | "records", Buffer[]>;
const { traces } = JSON.parse(readFileSync(new URL("testing/rfc8448.json", import.meta.url), "utf8"), (key, value) =>
  typeof value === "string" && key !== "source" ? Buffer.from(value, "hex") : value,
) as { traces: Record<number, { client: Side; server: Side }> };

const DATA = Buffer.from(Array.from({ length: 50 }, (_, index) => index));
const hex = (records: readonly Uint8Array[]) => splitRecords(Buffer.concat(records)).map((one) => one.toString("hex"));
const messageOf = (side: Side, type: number) => side.messages.findLast((raw) => raw[0] === type);
const feed = (end: End, records: Buffer[]) => end.connection.receive(Buffer.concat(records));

function replaying(...values: (Uint8Array | undefined)[]) {
  const queue = values.filter((value) => value?.length);
  return (length: number) => new Uint8Array(queue.shift() ?? new Uint8Array(length));
}

/** Signatures are random, so the trace's is used, after checking that it signs what the engine wants signed. */
function certificateOf(side: Side): CertifiedKey[] {
  const raw = messageOf(side, MessageType.Certificate);
  if (!raw) return [];
  const chain = parseCertificateMessage(raw, new Set()).chain.map(parseCertificate);
  const verify = messageOf(side, MessageType.CertificateVerify)!;
  const sign: CertifiedKey["key"]["sign"] = (algorithm, data) => {
    const publicKey = nativeProvider.importPublicKey(chain[0]!.publicKey.spki);
    expect(publicKey.verify(algorithm, data, verify.subarray(8))).toBe(true);
    return verify.subarray(8);
  };
  return [{ chain, key: { sign }, signatureSchemes: [SCHEMES.find(({ id }) => id === verify.readUInt16BE(4))!.name] }];
}

/** The traces' certificates have no alternative names and keys of 1024 bits, so their chains are not verified. */
function clientOptions(provider: CryptoProvider, side: Side, hello?: HelloSpec): ClientOptions {
  const { random, sessionId } = parseClientHello(side.records[0]!.subarray(5));
  return {
    provider,
    serverName: "server",
    insecureSkipVerify: true,
    hello: hello ?? specFromClientHello(side.records[0]!),
    getCertificate: () => certificateOf(side)[0],
    random: replaying(side.privateKeys[0], random, sessionId, side.privateKeys[1]),
  };
}

function serverOptions(provider: CryptoProvider, side: Side): ServerOptions {
  const random = messageOf(side, MessageType.ServerHello)!.subarray(6, 38);
  return { provider, certificates: certificateOf(side), random: replaying(side.privateKeys[0], random) };
}

/** What a server puts in these is its own choice, and the traces' server chose extensions that ours does not send. */
function withChoicesOf(side: Side): Meddle {
  const chosen: number[] = [
    MessageType.EncryptedExtensions,
    MessageType.CertificateRequest,
    MessageType.NewSessionTicket,
  ];
  return (context) => {
    const send = context.send.bind(context);
    const cookieRetry = side.messages.filter((raw) => raw[0] === MessageType.ServerHello).slice(0, -1);
    context.send = (raw) => send(cookieRetry.pop() ?? (chosen.includes(raw[0]!) ? messageOf(side, raw[0]!)! : raw));
  };
}

async function until(end: End, condition: () => boolean) {
  while (!condition() && !end.failure) await new Promise<void>((resolve) => (end.onEvent = resolve));
  expect(end.failure).toBeUndefined();
}

const NO_TICKETS = { seal: () => Uint8Array.of(0), open: () => undefined };

describe.each([nativeProvider, portableProvider])("the $name provider", (provider) => {
  async function replay(end: End, ours: Side, theirs: Side, data?: Buffer) {
    end.connection.start();
    feed(end, theirs.records);
    await until(end, () => end.events.includes("end"));
    if (data) end.connection.write(data);
    end.connection.close();
    expect(hex(end.sent)).toEqual(hex(ours.records));
    expect(end.received).toEqual(data ?? Buffer.alloc(0));
  }

  const replayClient = (section: number, more: Partial<ClientOptions>, data?: Buffer) => {
    const { client, server } = traces[section]!;
    return replay(clientEnd({ ...clientOptions(provider, client), ...more }), client, server, data);
  };
  const replayServer = (section: number, more: Partial<ServerOptions>, data?: Buffer) => {
    const { client, server } = traces[section]!;
    const end = serverEnd({ ...serverOptions(provider, server), ...more }, withChoicesOf(server));
    return replay(end, server, client, data);
  };

  test("§3, a simple handshake: the client", () => replayClient(3, {}, DATA));
  test("§3, a simple handshake: the server", () => replayServer(3, { tickets: NO_TICKETS }, DATA));
  test("§5, a retry: the client", () => {
    const { extensions, ...spec } = specFromClientHello(traces[5]!.client.messages[1]!);
    const firstShare = { type: "key_share", groups: [29] } as const;
    return replayClient(5, {
      hello: { ...spec, extensions: extensions.map((e) => (e.type === "key_share" ? firstShare : e)) },
    });
  });
  test("§5, a retry: the server", () => replayServer(5, { groups: ["P-256"] }));
  test("§6, client authentication: the client", () => replayClient(6, {}));
  test("§6, client authentication: the server", () => replayServer(6, { clientAuth: "require-any" }));
  test("§7, compatibility mode: the client", () => replayClient(7, {}));
  test("§7, compatibility mode: the server", () => replayServer(7, {}));

  // The rest of §4 is 0-RTT, which the engine declines.
  describe("§4, resumption with the ticket of §3", () => {
    const { client, server } = traces[4]!;
    async function storedSession() {
      const sessions = new SessionCache();
      await replayClient(3, { sessions, now: () => 0 }, DATA);
      return sessions;
    }

    test("the client's hello and binder, and the keys that it reads the answer with", async () => {
      const spec = specFromClientHello(client.records[0]!);
      const earlyData = { type: Extension.early_data, data: new Uint8Array(0) };
      const at = spec.extensions.findIndex(({ type }) => type === "key_share") + 1;
      const hello = { ...spec, extensions: spec.extensions.toSpliced(at, 0, earlyData) };
      const end = clientEnd({
        ...clientOptions(provider, client, hello),
        sessions: await storedSession(),
        now: () => 6,
      });
      end.connection.start();
      expect(hex(end.sent)).toEqual(hex(client.records.slice(0, 1)));
      feed(end, server.records.slice(0, 2));
      expect(end.failure?.message).toContain("the server took up early_data");
    });

    test("the server's flight, after which it skips the early data and EndOfEarlyData", async () => {
      const { secret } = (await storedSession()).take("server")!;
      const nobody = { chain: [], ocspStaple: undefined, scts: [] };
      const state = { suite: 0x1301, authenticatedAt: 0, secret, serverName: "server", client: nobody };
      const tickets = { ...NO_TICKETS, open: () => encodeSessionState(state) };
      const options = { ...serverOptions(provider, server), tickets, now: () => 6 };
      const end = serverEnd(options, withChoicesOf(server));
      feed(end, client.records.slice(0, 3));
      expect(hex(end.sent)).toEqual(hex(server.records.slice(0, 2)));
      expect([end.events, end.chunks]).toEqual([[], []]);
    });
  });
});
