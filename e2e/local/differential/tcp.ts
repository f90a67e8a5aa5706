import { once } from "node:events";
import { connect } from "node:net";
import { buffer } from "node:stream/consumers";
import { brief, dialogue, turns } from "./dialogue.ts";
import { pattern, type Scenarios } from "./scenario.ts";

const BULK = pattern(1_000_000).toString("latin1");

/** What is not HTTP. These play on TCP ports and on undeclared ones. */
export const tcp: Scenarios = {
  "an SMTP greeting comes before the client speaks": turns("", "220 mail ESMTP\r\n", "EHLO a\r\n", "250 ok\r\n"),
  "a MySQL greeting comes before the client speaks": turns("", "\x0a\0\0\0\x0a8.4.0\0\xff\xfe\x01", "\x01\0\0\x01\x85"),
  "both sides greet at once, as in SSH": dialogue(async (d) => {
    d.client.send("SSH-2.0-client\r\n");
    await d.app.connected();
    await d.answer("SSH-2.0-server\r\n");
    await d.app.read("SSH-2.0-client\r\n");
  }),
  "after a greeting, a line that looks like HTTP is left alone": turns(
    "",
    "+OK\r\n",
    "GET / HTTP/1.1\r\nbad\r\n\r\n",
    "?",
  ),
  "PostgreSQL asks for TLS": turns("\0\0\0\x08\x04\xd2\x16\x2f", "N", "\0\0\0\x09\0\x03\0\0\0", "R"),
  "the app's own TLS": turns("\x16\x03\x01\0\x05\x01\0\0\x01\0", "\x15\x03\x03\0\x02\x02\x28"),
  "Redis in RESP": turns("*1\r\n$4\r\nPING\r\n", "+PONG\r\n"),
  "Redis inline, which begins like HTTP": turns("GET key\r\n", "$1\r\nv\r\n", "GET /path\r\n", "$-1\r\n"),
  "memcached's text protocol": turns("get a b\r\n", "END\r\n"),
  "a line that ends in a bare LF": turns("PING\n", "PONG\n"),
  "ZooKeeper's four letters, with no line end": turns("ruok", "imok"),
  "a capital word with no line end": turns("STATUS", "fine"),
  "one byte that could begin HTTP": turns("G", "1", "o", "2"),
  "a beginning like HTTP/2's": turns("PRI", "1", "VMSG #a :hi\r\n", "2"),
  "RTSP, which is shaped like HTTP": turns(
    "OPTIONS * RTSP/1.0\r\nCSeq: 1\r\n\r\n",
    "RTSP/1.0 200 OK\r\nCSeq: 1\r\n\r\n",
  ),
  "SIP, which is shaped like HTTP": turns("INVITE sip:a@b SIP/2.0\r\nl: 0\r\n\r\n", "SIP/2.0 100 Trying\r\n\r\n"),
  "a PROXY protocol line": turns("PROXY TCP4 10.0.0.1 10.0.0.2 1 2\r\nhello", "hi"),
  "HTTP/0.9": dialogue(async (d) => {
    await d.ask("GET /\r\n");
    await d.answer("<html>");
    await d.appEnds();
  }),
  "a megabyte each way": turns(`\0${BULK}`, BULK),

  "the client half-closes, and gets the whole reply": dialogue(async (d) => {
    await d.ask("\0question");
    await d.clientEnds();
    await d.answer(BULK);
    await d.appEnds();
  }),
  "the app half-closes, and gets the whole upload": dialogue(async (d) => {
    await d.ask("\0hello");
    await d.answer("go on");
    await d.appEnds();
    await d.ask(BULK);
    await d.clientEnds();
  }),
  "the client sends a word and its end together": dialogue(async (d) => {
    d.client.socket!.end("GET");
    await d.app.read("GET");
    await d.app.readToEnd();
    await d.answer("late");
    await d.appEnds();
  }),
  "the client half-closes without a word": dialogue(async (d) => {
    await d.clientEnds();
    await d.answer("the time is now");
    await d.appEnds();
  }),
  "the app closes without a word": dialogue(async (d) => {
    await d.app.connected();
    await d.appEnds();
  }),
  "the app greets and closes at once": dialogue(async (d) => {
    await d.app.connected();
    d.app.send("421 busy\r\n");
    await d.appEnds();
  }),
  "the app's reset is a reset": dialogue(async (d) => {
    await d.ask("\0a");
    await d.answer("b");
    d.app.socket!.resetAndDestroy();
    await d.client.readToEnd();
  }),
  "the client's reset is a reset": dialogue(async (d) => {
    await d.ask("\0a");
    await d.answer("b");
    d.client.socket!.resetAndDestroy();
    await d.app.readToEnd();
  }),
  "a sender that closes at once loses nothing": dialogue(async (d) => {
    d.client.socket!.end(`\0${BULK}`, "latin1", () => d.client.socket!.destroy());
    await d.app.read(`\0${BULK}`);
    await d.app.readToEnd();
  }),
  "an echo of 10 MB": async ({ port, serve }) => {
    serve((socket) => socket.pipe(socket));
    const socket = connect({ host: "127.0.0.1", port, allowHalfOpen: true });
    await once(socket, "connect");
    socket.end(Buffer.concat([Buffer.alloc(1), pattern(10_000_000)]));
    return brief(await buffer(socket));
  },
};
