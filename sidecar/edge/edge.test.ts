import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { buffer, text } from "node:stream/consumers";
import { expect, onTestFinished, test } from "vitest";
import { ChallengeResponder } from "../../shared/acme/responder.ts";
import { OnDemandCertificates } from "../../shared/pki/on-demand/index.ts";
import { dial, eventually, presented, recordingLog, serve } from "../../shared/pki/on-demand/testing/index.ts";
import { makeCa } from "../../shared/pki/testing/index.ts";
import { Edge, type EdgeOptions } from "./edge.ts";
import { Routes } from "./routes.ts";

const ca = makeCa();
const shop = { servername: "shop.test", ca: ca.cert };
const local = (port: number) => ({ host: "127.0.0.1", port });

/** Once its client has finished, it sends back its name and all that it got. */
async function startApp(name: string) {
  const server = createServer({ allowHalfOpen: true }, (socket) => {
    const chunks = [Buffer.from(name)];
    socket.on("data", (chunk: Buffer) => chunks.push(chunk)).on("error", () => {});
    socket.on("end", () => socket.end(Buffer.concat(chunks)));
  });
  return { server, address: local(await serve(server)) };
}

async function setUp(options: Partial<EdgeOptions> = {}) {
  const [app, other] = [await startApp("shop:"), await startApp("other:")];
  const routes = new Routes(
    new Map([
      ["shop.test", app.address],
      ["*.other.test", other.address],
    ]),
  );
  const certificates = new OnDemandCertificates({
    issuer: ca.issuer(),
    hostPolicy: routes.domains,
    defaultHost: routes.defaultHost,
  });
  const { log, text: logged } = recordingLog();
  const http = { listen: local(0), redirectPort: 8443 };
  const edge = new Edge({ listen: local(0), routes, certificates, alpn: ["http/1.1"], http, log, ...options });
  const [port, httpPort] = (await edge.start()) as [number, number];
  onTestFinished(async () => {
    await edge.close(0);
    await certificates.close();
  });
  return { edge, port, httpPort, app, logged };
}

test("bytes reach the app that the name leads to, whole, across a half-close", async () => {
  const { port } = await setUp();
  const sent = randomBytes(4 << 20);
  const received = await buffer((await dial(port, shop)).end(sent));
  expect(received.equals(Buffer.concat([Buffer.from("shop:"), sent]))).toBe(true);
  expect(await text((await dial(port, { ...shop, servername: "www.other.test" })).end("x"))).toBe("other:x");
  expect(await text((await dial(port, { ca: ca.cert, checkServerIdentity: () => undefined })).end("x"))).toBe("shop:x");
});

test("refusals say why: an unknown name, plaintext, TLS 1.2, a protocol the app lacks, an app that is down", async () => {
  const { port, app, logged } = await setUp();
  await expect(dial(port, { ...shop, servername: "bank.test" })).rejects.toThrow(/unrecognized name/);
  await expect(dial(port, { ...shop, maxVersion: "TLSv1.2" })).rejects.toThrow(/protocol version/);
  await expect(dial(port, { ...shop, ALPNProtocols: ["h2"] })).rejects.toThrow(/no application protocol/);
  await buffer(connect(local(port)).end("GET / HTTP/1.1\r\n\r\n")).catch(() => {});
  app.server.close();
  await expect(dial(port, shop).then(text)).rejects.toThrow();
  for (const why of [/bank.test.*not one of this edge's domains/, /TLS 1\.3/, /cannot reach the app.*ECONNREFUSED/]) {
    await eventually(() => expect(logged()).toMatch(why));
  }
  await eventually(() => expect(logged().match(/handshake failed/g)).toHaveLength(4));
});

test("silent clients are bounded in time and number, and their places come back", async () => {
  const { port, logged } = await setUp({ limits: { maxPendingHandshakes: 1, handshakeTimeoutMs: 1500 } });
  const silent = [0, 1].map(
    () =>
      new Promise((done) =>
        connect(local(port))
          .on("error", () => {})
          .on("close", done)
          .resume(),
      ),
  );
  await Promise.all(silent);
  expect(logged()).toContain("too many handshakes");
  await eventually(() => presented(port, shop));
});

test("silent clients that take every place do not keep a real one out", async () => {
  const { port } = await setUp({ limits: { maxPendingHandshakes: 2, handshakeTimeoutMs: 600_000 } });
  for (let count = 0; count < 4; count++)
    await once(
      connect(local(port)).on("error", () => {}),
      "connect",
    );
  expect(await text((await dial(port, shop)).end("x"))).toBe("shop:x");
});

test("the app can be told the client's address", async () => {
  const { port } = await setUp({ proxyProtocol: true });
  const socket = await dial(port, shop);
  const line = `PROXY TCP4 127.0.0.1 127.0.0.1 ${socket.localPort} ${port}\r\n`;
  expect(await text(socket.end("x"))).toBe(`shop:${line}x`);
});

test("a challenge's certificate is shown only to a validator, whose connection never reaches the app", async () => {
  const challenges = new ChallengeResponder();
  const { port } = await setUp({ challenges });
  const validator = { servername: "shop.test", ALPNProtocols: ["acme-tls/1"], rejectUnauthorized: false };
  await expect(dial(port, validator)).rejects.toThrow();
  const challenge = { identifier: { type: "dns", value: "shop.test" }, token: "t", keyAuthorization: "t.k" } as const;
  await challenges.tlsAlpn01.present(challenge, AbortSignal.timeout(20_000));
  expect(await text((await dial(port, validator)).end("x"))).toBe("");
  expect((await presented(port, { ...shop, ALPNProtocols: ["acme-tls/1", "http/1.1"] })).issuer.der).toEqual(
    ca.root.subject.der,
  );
});

test.each([
  ["POST /cart?a=1", "shop.test:8080", /^HTTP\/1.1 308 .*location: https:\/\/shop.test:8443\/cart\?a=1\r/s],
  ["GET //bank.test/", "www.other.test", /location: https:\/\/www.other.test:8443\/\/bank.test\/\r/],
  ["GET /", "bank.test", /^HTTP\/1.1 404/],
  ["GET /", "shop.test@bank.test", /^HTTP\/1.1 404/],
  ["GET http://bank.test/", "shop.test", /^HTTP\/1.1 404/],
  ["GET /.well-known/acme-challenge/../../x", "shop.test", /^HTTP\/1.1 404.*no such challenge/s],
])("plain HTTP: %s for %s", async (line, host, answer) => {
  const socket = connect(local((await setUp({ challenges: new ChallengeResponder() })).httpPort));
  socket.write(`${line} HTTP/1.1\r\nHost: ${host}\r\nConnection: close\r\n\r\n`);
  expect(await text(socket)).toMatch(answer);
});

test("stopping lets an open connection finish, and cuts one that outstays the deadline", async () => {
  const { edge, port, app } = await setUp();
  const open = async () => (await Promise.all([dial(port, shop), once(app.server, "connection")]))[0];
  const [busy, idle] = [await open(), await open()];
  void edge.close(20_000);
  await expect(dial(port, shop)).rejects.toThrow(/ECONNREFUSED/);
  expect(await text(busy.end("x"))).toBe("shop:x");
  const cut = expect(text(idle)).rejects.toThrow();
  await edge.close(0);
  await cut;
});
