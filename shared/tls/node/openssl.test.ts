// Both roles against node:tls, which is OpenSSL.
import { once } from "node:events";
import type { Duplex } from "node:stream";
import { buffer } from "node:stream/consumers";
import tls from "node:tls";
import { describe, expect, test } from "vitest";
import { nativeProvider } from "../../crypto/native.ts";
import { portableProvider } from "../../crypto/portable.ts";
import type { makeKey } from "../../pki/testing/index.ts";
import { TrustBundle } from "../../pki/trust.ts";
import { loadCertificate } from "../certificates.ts";
import { GROUPS, SCHEMES, SUITES } from "../registry.ts";
import { SessionCache } from "../resumption/session-cache.ts";
import { listen } from "../testing/listen.ts";
import { ca, SERVER_NAME } from "../testing/pair.ts";
import { connect, createServer, type TlsSocket } from "./index.ts";

const leaf = (keyType: Parameters<typeof makeKey>[0]) => {
  const { cert, key } = ca.leaf({ keyType, dnsNames: [SERVER_NAME] });
  return { cert, key, ca: ca.cert };
};
const FILES = {
  p256: leaf("ecdsa-p256"),
  p384: leaf("ecdsa-p384"),
  p521: leaf("ecdsa-p521"),
  ed25519: leaf("ed25519"),
  rsa: leaf("rsa-2048"),
};
const PAYLOAD = Buffer.from(Array.from({ length: 40_000 }, (_, index) => index % 251));
const mutualServer = { requestCert: true, allowHalfOpen: true };
const echo = (socket: Duplex) => void socket.pipe(socket);

async function expectEcho(socket: Duplex) {
  socket.end(PAYLOAD);
  expect((await buffer(socket)).equals(PAYLOAD)).toBe(true);
}

const CASES = [
  ...SUITES.map(({ name }) => ({ name, files: FILES.p256, openssl: { ciphers: name }, state: { suite: name } })),
  ...GROUPS.map(({ name }) => ({ name, files: FILES.p256, openssl: { ecdhCurve: name }, state: { group: name } })),
  ...SCHEMES.map(({ name, keyType }) => ({ name, files: FILES[keyType], openssl: { sigalgs: name }, state: {} })),
];

describe.each([nativeProvider, portableProvider])("the $name provider", (provider) => {
  const engine = (files: typeof FILES.p256) => ({
    provider,
    certificates: [loadCertificate(provider, files)],
    roots: new TrustBundle([ca.root], provider),
  });

  test.each(CASES)("is a client of OpenSSL with $name", async ({ files, openssl, state }) => {
    const server = tls.createServer({ ...files, ...mutualServer, ...openssl }, echo);
    const accepted = once(server, "secureConnection").then(([socket]) => ({
      authorized: socket.authorized,
      material: socket.exportKeyingMaterial(100, "label", Buffer.from("context")),
    }));
    const socket = connect({ ...(await listen(server)), tls: engine(files) });
    await once(socket, "secureConnect");
    const material = socket.exportKeyingMaterial(100, "label", Buffer.from("context"));
    await expectEcho(socket);
    expect(socket.state).toMatchObject(state);
    expect(await accepted).toEqual({ authorized: true, material });
  });

  test.each(CASES)("is a server for OpenSSL with $name", async ({ files, openssl, state }) => {
    const server = createServer({ ...mutualServer, tls: engine(files) }, echo);
    const accepted = once(server, "secureConnection");
    await expectEcho(tls.connect({ ...(await listen(server)), ...files, ...openssl }));
    const [socket] = (await accepted) as [TlsSocket];
    expect(socket.authorized).toBe(true);
    expect(socket.state).toMatchObject(state);
  });
});

describe.each([
  { name: "at once", ecdhCurve: "X25519MLKEM768", retried: false },
  { name: "after a retry", ecdhCurve: "P-384", retried: true },
])("resumption $name", ({ ecdhCurve, retried }) => {
  test("works with an OpenSSL server", async () => {
    const address = await listen(tls.createServer({ ...FILES.p256, ...mutualServer, ecdhCurve }, echo));
    const sessions = new SessionCache();
    for (const resumed of [false, true, true]) {
      const socket = connect({ ...address, ...FILES.p256, tls: { sessions } });
      await expectEcho(socket);
      expect(socket.state).toMatchObject({ resumed, retried });
    }
  });

  test("works with an OpenSSL client", async () => {
    const states: unknown[] = [];
    const server = createServer({ ...FILES.p256, ...mutualServer, ecdhCurve }, echo);
    server.on("secureConnection", (socket: TlsSocket) =>
      states.push({ ...socket.state, authorized: socket.authorized }),
    );
    const address = await listen(server);
    let session: Buffer | undefined;
    for (let round = 0; round < 3; round++) {
      const options = { ...address, ...FILES.p256, session, ecdhCurve: "X25519MLKEM768:P-384" };
      const socket = tls.connect(options).on("session", (next) => (session = next));
      await expectEcho(socket);
    }
    expect(states).toMatchObject([false, true, true].map((resumed) => ({ resumed, retried, authorized: true })));
  });
});

test("OpenSSL follows our key updates, and answers a request for its own", async () => {
  const address = await listen(tls.createServer({ ...FILES.p256, allowHalfOpen: true }, echo));
  const socket = connect({ ...address, ca: ca.cert, tls: { rekeyAfterRecords: 1 } });
  await once(socket, "secureConnect");
  for (const word of ["one", "two", "three"]) {
    socket.connection.updateKeys(true);
    socket.write(word);
    expect(String(await once(socket, "data"))).toBe(word);
  }
  socket.destroy();
});

test("the key log has the lines that OpenSSL logs", async () => {
  const [ours, theirs]: [string[], string[]] = [[], []];
  const server = tls.createServer({ ...FILES.p256, allowHalfOpen: true }, echo);
  server.on("keylog", (line) => theirs.push(String(line).trim()));
  await expectEcho(connect({ ...(await listen(server)), ca: ca.cert, tls: { keyLog: (line) => ours.push(line) } }));
  expect(ours).toHaveLength(5);
  expect(ours.sort()).toEqual(theirs.sort());
});

test("a TLS 1.2 client gets protocol_version, and the error says why", async () => {
  const server = createServer(FILES.p256);
  const refused = once(server, "tlsClientError");
  const [error] = await once(tls.connect({ ...(await listen(server)), maxVersion: "TLSv1.2" }), "error");
  expect(error.code).toBe("ERR_SSL_TLSV1_ALERT_PROTOCOL_VERSION");
  expect((await refused)[0]).toMatchObject({ code: "old_version", message: expect.stringContaining("TLS 1.2") });
});

test("a TLS 1.2 server's refusal is explained", async () => {
  const address = await listen(tls.createServer({ ...FILES.p256, maxVersion: "TLSv1.2" }));
  const [error] = await once(connect({ ...address, ca: ca.cert }), "error");
  expect(error).toMatchObject({
    alert: "protocol_version",
    message: expect.stringContaining("does not speak TLS 1.3"),
  });
});
