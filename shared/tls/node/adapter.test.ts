import { constants } from "node:crypto";
import { once } from "node:events";
import http from "node:http";
import https from "node:https";
import net from "node:net";
import { duplexPair } from "node:stream";
import { buffer, text } from "node:stream/consumers";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { makeCa } from "../../pki/testing/index.ts";
import { loadCertificate } from "../certificates.ts";
import { SessionCache } from "../resumption/session-cache.ts";
import { listen } from "../testing/listen.ts";
import { ca, SERVER_NAME } from "../testing/pair.ts";
import {
  type ConnectOptions,
  connect,
  createServer,
  nativeProvider,
  type TlsServerOptions,
  type TlsSocket,
} from "./index.ts";

const filesFrom = (issuer = ca, options = {}) => {
  const { cert, key } = issuer.leaf({ dnsNames: [SERVER_NAME], ...options });
  return { cert, key, ca: ca.cert };
};
const files = filesFrom();
const foreign = filesFrom(makeCa());

async function connected(ofServer: TlsServerOptions = {}, ofClient: ConnectOptions = {}) {
  const server = createServer({ ...files, ...ofServer });
  const client = connect({ ...(await listen(server)), ...files, ...ofClient });
  const [[accepted]] = await Promise.all([once(server, "secureConnection"), once(client, "secureConnect")]);
  onTestFinished(() => void client.destroy());
  return { client, accepted: accepted as TlsSocket, server };
}

describe("under node:http", () => {
  const handler: http.RequestListener = (request, response) => {
    response.setHeader("peer", (request.socket as unknown as TlsSocket).getPeerCertificate().subjectaltname!);
    request.pipe(response);
  };
  const ourServer = () => {
    const app = http.createServer(handler);
    return createServer({ ...files, requestCert: true }, (socket) => app.emit("connection", socket));
  };
  const nodeServer = () => https.createServer({ ...files, requestCert: true }, handler);
  const ourAgent = () => Object.assign(new https.Agent({ keepAlive: true }), { createConnection: connect });
  const nodeAgent = () => new https.Agent({ keepAlive: true });

  test.each([
    ["our server and Node's agent", ourServer, nodeAgent],
    ["Node's server and our agent", nodeServer, ourAgent],
    ["our server and our agent", ourServer, ourAgent],
  ])("%s stream bodies, keep a connection alive, and close it when asked", async (_, makeServer, makeAgent) => {
    const [address, agent] = [await listen(makeServer()), makeAgent()];
    const body = Buffer.alloc(500_000, "body");
    const reused: boolean[] = [];
    for (const connection of ["keep-alive", "keep-alive", "close"]) {
      const request = https.request({ ...address, ...files, agent, method: "POST", headers: { connection } }).end(body);
      const [response] = await once(request, "response");
      expect(response.headers.peer).toBe(`DNS:${SERVER_NAME}`);
      const over = connection === "close" ? once(request.socket!, "close") : once(agent, "free");
      expect((await buffer(response)).equals(body)).toBe(true);
      reused.push(request.reusedSocket);
      await over;
    }
    expect(reused).toEqual([false, true, true]);
  });

  test("an idle connection is closed at the server's timeout", async () => {
    const app = http.createServer().setTimeout(20);
    const address = await listen(createServer(files, (socket) => app.emit("connection", socket)));
    expect(await text(connect({ ...address, ...files }))).toBe("");
  });
});

test("node:tls's options choose suite, group, protocol and certificate", async () => {
  const ed25519 = filesFrom(ca, { keyType: "ed25519" });
  const { client, accepted } = await connected(
    { cert: [files.cert, ed25519.cert], key: [ed25519.key, files.key], ALPNProtocols: ["h2", "http/1.1"] },
    {
      ciphers: "ECDHE-RSA-AES128-GCM-SHA256:TLS_CHACHA20_POLY1305_SHA256",
      ecdhCurve: "secp384r1:X25519",
      ALPNProtocols: Buffer.from("\x08http/1.1"),
      tls: { signatureSchemes: ["ed25519"] },
    },
  );
  expect([client.getCipher()?.name, client.state?.group, client.alpnProtocol]).toEqual([
    "TLS_CHACHA20_POLY1305_SHA256",
    "P-384",
    "http/1.1",
  ]);
  expect(client.getPeerX509Certificate()?.publicKey.asymmetricKeyType).toBe("ed25519");
  expect(accepted).toMatchObject({ servername: SERVER_NAME, remotePort: client.localPort, authorized: false });
});

test.each([
  [{ SNICallback: () => {} }, "use tls.getCertificate"],
  [{ sessionTimeout: 300 }, "sessionTimeout option is not supported"],
  [{ crl: "x" }, "crl option is not supported"],
  [{ maxVersion: "TLSv1.2" }, "must be TLSv1.3"],
  [{ ecdhCurve: "X448" }, "X448"],
  [{ ciphers: "TLS_AES_128_CCM_SHA256" }, "allows none"],
  [{ key: foreign.key }, "does not belong"],
  [{ key: undefined }, "as many keys"],
  [{ ca: "" }, "found no certificate"],
])("the options %j are refused", (more, words) => {
  expect(() => connect({ socket: duplexPair()[0], ...files, ...more })).toThrow(words);
  expect(() => createServer({ ...files, ...more })).toThrow(words);
});

describe("verification", () => {
  test("refuses by default, without `ca` too, and tells both sides why", async () => {
    const server = createServer(files);
    const refused = once(server, "tlsClientError");
    const [error] = await once(connect(await listen(server)), "error");
    expect([error, (await refused)[0]]).toMatchObject([{ code: "unknown_root" }, { alert: "unknown_ca" }]);
  });

  test("keeps a client without a certificate from the listener, and its alert arrives behind unread data", async () => {
    const listener = vi.fn();
    const server = createServer({ ...files, requestCert: true }, listener);
    const refused = once(server, "tlsClientError");
    const client = connect({ ...(await listen(server)), ca: ca.cert });
    client.write(Buffer.alloc(200_000));
    expect((await once(client, "error"))[0]).toMatchObject({ alert: "certificate_required" });
    expect((await refused)[0]).toMatchObject({ code: "no_certificate" });
    expect(listener).not.toHaveBeenCalled();
  });

  test("is not turned off by an engine option that is left unset", async () => {
    const server = createServer({ ...files, requestCert: true, tls: { clientAuth: undefined } }, (socket) =>
      socket.end(),
    );
    const client = connect({ ...(await listen(server)), ca: ca.cert });
    await expect(text(client)).rejects.toMatchObject({ alert: "certificate_required" });
  });

  test("takes one check of the server's identity, and drops neither of two", () => {
    const both = { checkServerIdentity: () => undefined, tls: { identity: { spiffeIds: [] } } };
    expect(() => connect({ socket: duplexPair()[0], ...both })).toThrow("not both");
  });

  test.each([
    [files, SERVER_NAME, undefined, undefined],
    [files, "other.test", "NAME_MISMATCH", undefined],
    [foreign, SERVER_NAME, "UNKNOWN_ISSUER", "UNKNOWN_ISSUER"],
  ])("only reports with rejectUnauthorized false (%#)", async (own, servername, ...codes) => {
    const lenient = { ...own, rejectUnauthorized: false };
    const { client, accepted } = await connected({ ...lenient, requestCert: true }, { ...lenient, servername });
    const verdicts = [client, accepted].map(({ authorized, authorizationError }) => [
      authorized,
      (authorizationError as { code?: string })?.code,
    ]);
    expect(verdicts).toEqual(codes.map((code) => [!code, code]));
  });

  test("does not call an anonymous client authorized because its old ticket had a good certificate", async () => {
    let revoked = false;
    const verifyPeer = () => {
      if (revoked) throw new Error("revoked");
    };
    const verdicts: boolean[] = [];
    const server = createServer(
      { ...files, requestCert: true, rejectUnauthorized: false, tls: { verifyPeer } },
      (socket) => {
        verdicts.push(socket.authorized);
        socket.end();
      },
    );
    const [address, sessions] = [await listen(server), new SessionCache()];
    const getCertificate = () => (revoked ? undefined : loadCertificate(nativeProvider, files));
    await text(connect({ ...address, ca: ca.cert, tls: { sessions, getCertificate } }));
    revoked = true;
    await text(connect({ ...address, ca: ca.cert, tls: { sessions, getCertificate } }));
    expect(verdicts).toEqual([true, false]);
  });
});

describe("a handshake that does not finish", () => {
  test("times out on a server", async () => {
    const server = createServer({ ...files, handshakeTimeout: 20 });
    const closed = once(net.connect(await listen(server)).resume(), "close");
    expect((await once(server, "tlsClientError"))[0].code).toBe("timeout");
    await closed;
  });

  test("times out on a client, whose waiting write fails", async () => {
    const client = connect({ socket: duplexPair()[0], ...files, handshakeTimeout: 20 });
    const written = new Promise((resolve) => client.write("early", resolve));
    expect((await once(client, "error"))[0].code).toBe("timeout");
    expect(await written).toBeInstanceOf(Error);
  });

  test("is given all the time that was asked for, beyond what a timer holds", async () => {
    const verifyPeer = () => new Promise<void>((resolve) => setTimeout(resolve, 10));
    const { client } = await connected({}, { handshakeTimeout: Infinity, tls: { verifyPeer } });
    expect(client.authorized).toBe(true);
  });

  test("is an error when the peer hangs up", async () => {
    const address = await listen(net.createServer((socket) => socket.resume().end()));
    expect((await once(connect({ ...address, ...files }), "error"))[0].code).toBe("truncated");
  });
});

test("each direction closes by itself, even behind a slow hook", async () => {
  const verifyPeer = () => new Promise<void>((resolve) => setTimeout(resolve, 30));
  const server = createServer({ ...files, requestCert: true, allowHalfOpen: true, tls: { verifyPeer } }, (socket) => {
    let length = 0;
    socket.on("data", (chunk) => (length += chunk.length)).on("end", () => socket.end(`${length} bytes`));
  });
  const client = connect({ ...(await listen(server)), ...files }).end(Buffer.alloc(3_000_000));
  expect([await text(client), client.truncated]).toEqual(["3000000 bytes", false]);
});

test("an end without close_notify is noted, or an error if so asked", async () => {
  const lenient = await connected();
  lenient.accepted.write("partial", () => lenient.accepted.destroy());
  expect([await text(lenient.client), lenient.client.truncated]).toEqual(["partial", true]);
  const strict = await connected({}, { requireCloseNotify: true });
  strict.accepted.destroy();
  await expect(text(strict.client)).rejects.toMatchObject({ code: "truncated" });
});

test("a half-open socket closes when its transport does", async () => {
  const address = await listen(createServer(files, (socket) => socket.resume()));
  const transport = net.connect(address);
  const client = connect({ ...address, ...files, socket: transport, allowHalfOpen: true }).resume();
  await once(client, "secureConnect");
  transport.destroy();
  await once(client, "close");
  expect(client.truncated).toBe(true);
});

test("a reader that stops makes the writer wait, over any Duplex", async () => {
  const [near, far] = duplexPair();
  const server = createServer(files);
  server.emit("connection", far);
  const client = connect({ socket: near, ...files, servername: SERVER_NAME });
  const [accepted] = await once(server, "secureConnection");
  for (let count = 0; count < 100; count++) {
    client.write(Buffer.alloc(16_000));
    await new Promise(setImmediate);
  }
  expect(accepted.readableLength).toBeLessThan(300_000);
  expect(client.writableLength).toBeGreaterThan(1_000_000);
  client.end();
  expect(await buffer(accepted)).toHaveLength(1_600_000);
});

test("setSecureContext gives new connections the new certificate, though they hold a ticket", async () => {
  const server = createServer(files, (socket) => socket.end());
  const [address, sessions] = [await listen(server), new SessionCache()];
  const visit = async () => {
    const client = connect({ ...address, ca: ca.cert, tls: { sessions } });
    await text(client);
    return [client.state?.peer?.leaf.subject.commonName, client.isSessionReused()];
  };
  expect([await visit(), await visit()]).toEqual([
    [SERVER_NAME, false],
    [SERVER_NAME, true],
  ]);
  server.setSecureContext(filesFrom(ca, { commonName: "renewed" }));
  expect(await visit()).toEqual(["renewed", false]);
});

test("SSL_OP_NO_TICKET turns resumption off", async () => {
  const server = createServer({ ...files, secureOptions: constants.SSL_OP_NO_TICKET }, (socket) => socket.end());
  const sessions = new SessionCache();
  await text(connect({ ...(await listen(server)), ca: ca.cert, tls: { sessions } }));
  expect(sessions.take(SERVER_NAME)).toBeUndefined();
});
