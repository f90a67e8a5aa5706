// What programs written for node:tls rely on. Each test runs against node:tls too, which says what is right.
import { createPrivateKey } from "node:crypto";
import { once } from "node:events";
import http2 from "node:http2";
import net from "node:net";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import nodeTls from "node:tls";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { scratchFolder } from "../../pki/on-demand/testing/index.ts";
import { makeCa, makeSelfSigned } from "../../pki/testing/index.ts";
import { listen } from "../testing/listen.ts";
import { ca, SERVER_NAME } from "../testing/pair.ts";
import * as ours from "./index.ts";

const LOOPBACK = { address: "127.0.0.1", family: 4 };
const intermediate = ca.intermediate();
const { cert, key } = intermediate.leaf({ dnsNames: [SERVER_NAME] });
const files = { cert, key, ca: ca.cert };
const greeter = (options = {}) => nodeTls.createServer({ ...files, ...options }, (socket) => socket.end("hello"));

describe.each([
  ["node:tls", nodeTls],
  ["the adapter", ours as unknown as typeof nodeTls],
])("%s", (_, tls) => {
  test("shows its one certificate to a server that names other authorities, as one that pins keys does", async () => {
    const own = makeSelfSigned({ commonName: "pinned" });
    const server = greeter({ requestCert: true, rejectUnauthorized: false });
    const accepted = once(server, "secureConnection");
    tls.connect({ ...(await listen(server)), ca: ca.cert, cert: own.cert, key: own.key }).resume();
    expect((await accepted)[0].getPeerCertificate().subject?.CN).toBe("pinned");
  });

  test("names its authorities, so that a client with several certificates can choose", async () => {
    const other = makeCa().leaf();
    const address = await listen(tls.createServer({ ...files, requestCert: true }, (socket) => socket.end("hello")));
    const both = { cert: [other.cert, cert], key: [other.key, key] };
    expect(await text(ours.connect({ ...address, ca: ca.cert, ...both }))).toBe("hello");
  });

  test("asks checkServerIdentity in place of the name, and only about a trusted chain", async () => {
    const address = { ...(await listen(greeter())), ca: ca.cert, servername: "other.test" };
    const checkServerIdentity = vi.fn((): Error | undefined => undefined);
    expect(await text(tls.connect({ ...address, checkServerIdentity }))).toBe("hello");
    expect(checkServerIdentity.mock.calls).toMatchObject([["other.test", { subjectaltname: `DNS:${SERVER_NAME}` }]]);
    await expect(text(tls.connect({ ...address, checkServerIdentity, ca: makeCa().cert }))).rejects.toThrow();
    expect(checkServerIdentity).toHaveBeenCalledOnce();

    const pinning = { ...address, servername: SERVER_NAME, checkServerIdentity: () => new Error("not pinned") };
    await expect(text(tls.connect(pinning))).rejects.toThrow("not pinned");
    const lenient = tls.connect({ ...pinning, rejectUnauthorized: false });
    expect([await text(lenient), lenient.authorized]).toEqual(["hello", false]);
  });

  test("reads an encrypted key with its passphrase", async () => {
    const passphrase = "open sesame";
    const pem = createPrivateKey(key).export({ type: "pkcs8", format: "pem", cipher: "aes-128-cbc", passphrase });
    for (const options of [{ key: pem, passphrase }, { key: [{ pem, passphrase }] }, { key, passphrase }]) {
      const address = await listen(tls.createServer({ cert, ...options }, (socket) => socket.end("hello")));
      expect(await text(nodeTls.connect({ ...address, ca: ca.cert }))).toBe("hello");
    }
    expect(() => tls.createServer({ cert, key: pem, passphrase: "wrong" })).toThrow(/decrypt/);
  });

  test("dials a path, or a port given as text", async () => {
    const [path, server] = [join(scratchFolder(), "socket"), greeter()];
    onTestFinished(() => void server.close());
    await once(server.listen(path), "listening");
    const connect = tls.connect as (...args: unknown[]) => nodeTls.TLSSocket;
    const { port, host, ...options } = { ...(await listen(greeter())), ca: ca.cert };
    expect(await text(connect(path, options))).toBe("hello");
    expect(await text(connect(String(port), host, options))).toBe("hello");
  });

  test("over a socket, expects the host that the socket dialled, and leaves its bytes as they came", async () => {
    const { port } = await listen(greeter());
    const socket = net.connect({ port, host: SERVER_NAME, lookup: (_, __, done) => done(null, [LOOPBACK]) });
    const wire: Buffer[] = [];
    socket.on("data", (chunk: Buffer) => wire.push(chunk));
    expect(await text(tls.connect({ socket, ca: ca.cert }))).toBe("hello");
    expect(Buffer.concat(wire).includes("hello")).toBe(false);
  });

  test("reports the chain, its own certificate, its state and its counts", async () => {
    const server = nodeTls.createServer({ ...files, requestCert: true }, (socket) => socket.pipe(socket));
    const socket = tls.connect({ ...(await listen(server)), ...files });
    expect([socket.pending, socket.readyState]).toEqual([true, "opening"]);
    await once(socket, "secureConnect");
    expect([socket.pending, socket.readyState]).toEqual([false, "open"]);
    const { raw, issuerCertificate: issuer } = socket.getPeerCertificate(true);
    expect(socket.getCertificate()).toMatchObject({ raw });
    expect([issuer.raw, issuer.issuerCertificate.raw]).toEqual(
      [intermediate, ca].map(({ certificate }) => Buffer.from(certificate.der)),
    );
    expect(issuer.issuerCertificate.issuerCertificate).toBe(issuer.issuerCertificate);
    await once(socket.end("12345"), "data");
    expect([socket.bytesWritten, socket.bytesRead]).toEqual([5, 5]);
    expect([await once(socket, "close"), socket.readyState]).toEqual([[false], "closed"]);
  });

  test("tells the close listener of an error", async () => {
    const socket = tls.connect({ ...(await listen(greeter())), ca: makeCa().cert }).on("error", () => {});
    expect(await new Promise((resolve) => socket.on("close", resolve))).toBe(true);
  });

  test("says why a client without a certificate is not authorized", async () => {
    const server = tls.createServer({ ...files, requestCert: true, rejectUnauthorized: false }, (socket) =>
      socket.end(`${socket.authorized} ${Boolean(socket.authorizationError)}`),
    );
    expect(await text(nodeTls.connect({ ...(await listen(server)), ca: ca.cert }))).toBe("false true");
  });

  test("goes on demanding a certificate after setSecureContext with unset options", async () => {
    const server = tls.createServer({ ...files, requestCert: true }, (socket) => socket.end("secret"));
    server.setSecureContext({ ...files, requestCert: undefined } as nodeTls.TlsOptions);
    await expect(text(nodeTls.connect({ ...(await listen(server)), ca: ca.cert }))).rejects.toThrow(/required/);
  });

  test("carries node:http2 in both roles", async () => {
    const options = { ...files, ALPNProtocols: ["h2"] };
    const app = http2.createServer((request, response) => request.pipe(response));
    const address = await listen(tls.createServer(options, (socket) => app.emit("connection", socket)));
    const createConnection = () => tls.connect({ ...address, ...options });
    const session = http2.connect(`https://${SERVER_NAME}`, { createConnection });
    const body = "body".repeat(50_000);
    expect(await text(session.request({ ":method": "POST" }).end(body))).toBe(body);
    await new Promise<void>((resolve) => session.close(resolve));
  });
});
