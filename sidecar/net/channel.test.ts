import { once } from "node:events";
import { connect } from "node:net";
import { expect, onTestFinished, test, vi } from "vitest";
import { channelServer, listen } from "./listen.ts";
import { slab } from "./socket.ts";

/** An accepted channel that records what its sink hears, and the ordinary socket at its other end. */
async function pair() {
  const heard = [];
  const accepted = Promise.withResolvers();
  const server = channelServer((channel) => {
    channel.sink = {
      onData: (buffer, start, end) =>
        heard.push([buffer === slab ? "slab" : "held", buffer.toString("utf8", start, end)]),
      onEnd: () => heard.push("end"),
      onDrain: () => heard.push("drain"),
      onClose: (error) => heard.push(`close ${error?.code ?? "clean"}`),
    };
    accepted.resolve(channel);
  });
  await listen(server, { host: "127.0.0.1", port: 0 });
  const peer = connect({ port: server.address().port, host: "127.0.0.1", allowHalfOpen: true });
  const channel = await accepted.promise;
  onTestFinished(() => {
    peer.destroy();
    channel.destroy();
    server.close();
  });
  return { channel, peer, heard, server };
}

const eventually = (check) => vi.waitFor(check, { timeout: 20_000, interval: 5 });

test("an accepted socket reads into the shared slab, and is no longer its server's", async () => {
  const { peer, heard, server } = await pair();
  peer.write("hello");
  await eventually(() => expect(heard).toEqual([["slab", "hello"]]));
  await once(server.close(), "close");
});

test("bytes that were put back come first, and the end only after them", async () => {
  const { channel, peer, heard } = await pair();
  channel.unread(Buffer.from("xfirst"), 1, 6);
  await new Promise((resolve) => peer.end("second", resolve));
  expect(heard).toEqual([]);
  channel.resume();
  await eventually(() => expect(heard).toEqual([["held", "first"], ["slab", "second"], "end"]));
  channel.writeText("still open");
  expect(String((await once(peer, "data"))[0])).toBe("still open");
});

test("a peer that does not read makes the channel full, and gets every byte in order later", async () => {
  const { channel, peer, heard } = await pair();
  const sent = [];
  while (!channel.full) {
    sent.push(Buffer.alloc(300_000, sent.length));
    channel.write(sent.at(-1), 0, 300_000);
    channel.flush();
  }
  const received = peer.toArray();
  await eventually(() => expect(heard).toEqual(["drain"]));
  channel.close();
  expect(Buffer.concat(await received).equals(Buffer.concat(sent))).toBe(true);
});

test("an answer that came before a reset is read, though a write has failed since", async () => {
  const { channel, peer, heard } = await pair();
  channel.pause();
  await new Promise((resolve) => peer.write("413", resolve));
  await once(peer.resetAndDestroy(), "close");
  await eventually(() => {
    channel.writeText("upload");
    channel.flush();
    expect(channel.unwritable).toBe(true);
  });
  channel.resume();
  await eventually(() => expect(heard.join("|")).toMatch(/^(slab|held),413\|close (ECONNRESET|EPIPE)$/));
});

test("a close that has not been polled yet shows as stale", async () => {
  const { channel, peer } = await pair();
  expect(channel.isStale()).toBe(false);
  peer.destroy();
  const deadline = Date.now() + 10_000;
  while (!channel.isStale() && Date.now() < deadline);
  expect(channel.isStale()).toBe(true);
});
