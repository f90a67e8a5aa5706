import { once } from "node:events";
import net from "node:net";
import { Duplex } from "node:stream";
import { buffer, text } from "node:stream/consumers";
import tls from "node:tls";
import { expect, test } from "vitest";
import { portableProvider } from "../crypto/portable.ts";
import { listen } from "./testing/listen.ts";
import { ca, mutual, SERVER_NAME } from "./testing/pair.ts";
import { acceptStreams, type ByteStreams, connectStreams } from "./web-streams.ts";

const { client, server } = mutual();

function pipe(): [ByteStreams, ByteStreams] {
  const [up, down] = [0, 1].map(() => new TransformStream<Uint8Array, Uint8Array>());
  return [
    { readable: down!.readable, writable: up!.writable },
    { readable: up!.readable, writable: down!.writable },
  ];
}

function joined(ofClient = client, ofServer = server) {
  const [near, far] = pipe();
  return [connectStreams(near, ofClient), acceptStreams(far, ofServer)] as const;
}

const send = (stream: WritableStream<Uint8Array>, bytes: Uint8Array) => ReadableStream.from([bytes]).pipeTo(stream);

test("each direction carries its bytes and closes by itself, with asynchronous hooks", async () => {
  const [near, far] = await Promise.all(joined(client, { ...server, verifyPeer: async () => {} }));
  const request = Buffer.alloc(300_000, "request");
  const [, received] = await Promise.all([send(near.writable, request), buffer(far.readable)]);
  const [, reply] = await Promise.all([send(far.writable, Buffer.from("reply")), text(near.readable)]);
  expect([received.equals(request), reply, far.state.peer?.root]).toEqual([true, "reply", ca.root]);
  expect(() => near.connection.exportKeyingMaterial("label", 8)).toThrow("live connection");
});

test("a writer waits for a reader that has stopped", async () => {
  const [near, far] = await Promise.all(joined());
  const writer = near.writable.getWriter();
  let written = 0;
  const writes = Array.from({ length: 50 }, () => writer.write(new Uint8Array(1000)).then(() => written++));
  await new Promise(setImmediate);
  expect(written).toBeLessThan(5);
  const [received] = await Promise.all([buffer(far.readable), ...writes, writer.close()]);
  expect(received).toHaveLength(50_000);
});

test("a refusal rejects one side with its cause, and fails the other's streams with the alert", async () => {
  const [connecting, accepting] = joined({ ...client, certificates: [] });
  await expect(accepting).rejects.toMatchObject({ code: "no_certificate" });
  const near = await connecting;
  await expect(text(near.readable)).rejects.toMatchObject({ alert: "certificate_required" });
  await expect(send(near.writable, new Uint8Array(1))).rejects.toMatchObject({ alert: "certificate_required" });
});

test("a handshake ends at its signal, at its deadline, or with its transport", async () => {
  await expect(acceptStreams(pipe()[0], { ...server, handshakeTimeout: 10 })).rejects.toMatchObject({
    code: "timeout",
  });
  await expect(connectStreams(pipe()[0], { ...client, signal: AbortSignal.timeout(10) })).rejects.toMatchObject({
    name: "TimeoutError",
  });
  const [near, far] = pipe();
  void far.writable.close();
  await expect(acceptStreams(near, server)).rejects.toMatchObject({ code: "truncated" });
});

test("over a socket to OpenSSL, data before a cut is delivered, and the cut is an error", async () => {
  const openssl = tls.createServer(ca.leaf({ dnsNames: [SERVER_NAME] }), (socket) => {
    socket.once("data", () => socket.write("partial", () => socket.destroy()));
  });
  const socket = net.connect({ ...(await listen(openssl)), allowHalfOpen: true });
  await once(socket, "connect");
  const secure = await connectStreams(Duplex.toWeb(socket) as ByteStreams, { ...client, provider: portableProvider });
  await secure.writable.getWriter().write(Buffer.from("request"));
  const reader = secure.readable.getReader();
  expect(Buffer.from((await reader.read()).value!).toString()).toBe("partial");
  await expect(reader.read()).rejects.toMatchObject({ code: "truncated" });
});
