// HTTP/1.x, byte for byte.
import { dialogue, turns } from "./dialogue.ts";
import { pattern, type Scenario, type Scenarios } from "./scenario.ts";

const head = (...lines: string[]): string => `${lines.join("\r\n")}\r\n\r\n`;
const request = (line: string, ...headers: string[]): string => head(`${line} HTTP/1.1`, "Host: app", ...headers);
const response = (status: string, ...headers: string[]): string => head(`HTTP/1.1 ${status}`, ...headers);
const ok = (body: string, ...headers: string[]): string =>
  response("200 OK", `Content-Length: ${body.length}`, ...headers) + body;
const post = (body: string, ...headers: string[]): string =>
  request("POST /", `Content-Length: ${body.length}`, ...headers) + body;
const chunk = (text: string): string => `${text.length.toString(16)}\r\n${text}\r\n`;

const GET = request("GET /");
const OK = ok("fine");
const CHUNKED = "Transfer-Encoding: chunked";
const LAST_CHUNK = "0\r\n\r\n";
const EXPECTING = request("PUT /", "Content-Length: 4", "Expect: 100-continue");
const UPGRADE = request("GET /", "Connection: Upgrade", "Upgrade: custom");
const SWITCHING = response("101 Switching Protocols", "Connection: Upgrade", "Upgrade: custom");
const BULK = pattern(1_000_000).toString("latin1");

/** The exchange, and then another, which shows that both ends still agree on where messages end. */
const thenAnother = (...texts: string[]): Scenario => turns(...texts, request("GET /next"), ok("next"));

const thenClosed = (asked: string, answered: string): Scenario =>
  dialogue(async (d) => {
    await d.ask(asked);
    await d.answer(answered);
    await d.appEnds();
  });

/** A proxy may mend a request's line ends, so that the app cannot read them in another way. */
const bareLines = (asked: string, answered: string, next: string): Scenario =>
  dialogue(async (d) => {
    d.client.send(asked);
    d.app.note(`read ${(await d.app.takeHead()).replaceAll("\r\n", "\n")}`);
    await d.answer(answered);
    await d.ask(next);
    await d.answer(OK);
  });

const requests: Scenarios = {
  "header names keep their spelling, order and repeats": thenAnother(
    request("GET /", "X-MiXed-CASE: a", "x-lower: b", "SOAPAction: c", "X-Twice: 1", "x-twice: 2", "under_score: d"),
    ok("", "ETag: x", "set-COOKIE: a=1", "Set-Cookie: b=2", "WWW-Authenticate: y"),
  ),
  "header values keep their spaces and bytes": thenAnother(
    request("GET /", "Empty:", "Tight:a", "Loose: \t a  b \t", "Bytes: caf\xc3\xa9 \xff\x80"),
    ok("", "Empty: ", "Content-Disposition: attachment; filename=\xe9t\xe9.txt"),
  ),
  "a 32 KB token": thenAnother(
    request("GET /", `Authorization: Bearer ${"t".repeat(32_768)}`),
    ok("", `X: ${"r".repeat(32_768)}`),
  ),
  "500 headers": thenAnother(request("GET /", ...Array.from({ length: 500 }, (_, n) => `X-${n}: ${n}`)), OK),
  "a 20 KB target": thenAnother(request(`GET /?q=${"a".repeat(20_000)}`), OK),
  "a target is not normalised": thenAnother(request('GET //a/./b/../%2e%2E/%2F;p=1?x=%zz&y=|{}[]^`"\\#f'), OK),
  "raw UTF-8 in the target": thenAnother(request("GET /caf\xc3\xa9"), OK),
  "an absolute target": thenAnother(request("GET http://elsewhere.test:81/a?b", "Proxy-Connection: keep-alive"), OK),
  "OPTIONS *": thenAnother(request("OPTIONS *"), response("204 No Content", "Allow: GET")),
  "rare methods": turns(
    ...["PROPFIND", "M-SEARCH", "PURGE", "QUERY", "TRACE", "get", "X_1"].flatMap((m) => [request(`${m} /`), OK]),
  ),
  "a Host that names another service": thenAnother(head("GET / HTTP/1.1", "Host: other.shop:99"), OK),
  "no Host, which is for the app to judge": thenAnother(head("GET / HTTP/1.1"), OK),
  "forwarding headers are neither added nor changed": thenAnother(
    request("GET /", "X-Forwarded-For: 10.1.1.1", "X-Forwarded-Proto: https", "Via: 1.1 a", "X-Request-Id: r"),
    ok("", "Server: mine"),
  ),
  "hop-by-hop headers": thenAnother(
    request(
      "GET /",
      "Connection: keep-alive, TE, X-Hop",
      "TE: trailers",
      "X-Hop: 1",
      "Proxy-Authorization: Basic YQ==",
    ),
    ok("", "Connection: keep-alive", "Keep-Alive: timeout=5, max=100"),
  ),
  "GET and DELETE with bodies": thenAnother(
    `${request("GET /_search", "Content-Length: 2")}{}`,
    OK,
    request("DELETE /", CHUNKED) + chunk("x") + LAST_CHUNK,
    OK,
  ),
  "POST with no length, and with length 0": thenAnother(request("POST /"), OK, post(""), OK),
  "a length with leading zeros": thenAnother(`${request("POST /", "content-length: 003")}abc`, OK),
  "a body that looks like a request": thenAnother(post(GET), ok(OK)),
  "chunks with extensions and trailers": thenAnother(
    `${request("POST /", CHUNKED, "Trailer: Sum")}0A;sig="a;b"\r\n0123456789\r\n1 ;x\r\n!\r\n000;last\r\nSum: 1\r\n\r\n`,
    `${response("200 OK", "transfer-encoding: Chunked")}b;n=1\r\nhello world\r\n0\r\nServer-Timing: a\r\nB: 2\r\n\r\n`,
  ),
  "a coding beneath chunked": thenAnother(
    request("POST /", "Transfer-Encoding: gzip, chunked") + chunk("\x1f\x8b") + LAST_CHUNK,
    response("200 OK", "Transfer-Encoding: gzip, chunked") + chunk("\x1f\x8b") + LAST_CHUNK,
  ),
  "a megabyte each way": thenAnother(post(BULK), response("200 OK", CHUNKED) + chunk(BULK) + LAST_CHUNK),
  "lines that end in a bare LF, as from netcat": bareLines("GET / HTTP/1.1\nHost: app\n\n", OK, GET),
  "a head that comes a byte at a time": dialogue(async (d) => {
    for (const byte of GET) await new Promise((resolve) => d.client.socket!.write(byte, () => setImmediate(resolve)));
    await d.app.read(GET);
    await d.answer(OK);
  }),
};

const responses: Scenarios = {
  "HEAD with a length, and with chunked": thenAnother(
    request("HEAD /"),
    response("200 OK", "Content-Length: 1000"),
    request("HEAD /"),
    response("200 OK", CHUNKED),
  ),
  "204 and 304 have no body, whatever they say": thenAnother(
    GET,
    response("204 No Content"),
    GET,
    response("304 Not Modified", "Content-Length: 1000"),
    GET,
    response("204 No Content", "Content-Length: 0"),
  ),
  "odd status lines": turns(
    ...["200", "200 ", "299 Tr\xe8s bien", "999 Request denied"].flatMap((s) => [
      GET,
      response(s, "Content-Length: 0"),
    ]),
  ),
  "the app's own errors are not retried or dressed up": turns(
    ...["500 Oops", "502 Bad Gateway", "503 Busy", "503 Busy", "503 Busy", "503 Busy", "429 Slow", "302 Found"].flatMap(
      (status) => [GET, `${response(status, "Content-Length: 2", "Retry-After: 1")}no`],
    ),
  ),
  "interim answers come ahead of the final one": thenAnother(
    GET,
    response("102 Processing"),
    "",
    response("103 Early Hints", "Link: </a.css>; rel=preload"),
    "",
    response("100 Continue") + OK,
  ),
  "a response with bare LFs, as from a shell script": thenAnother(GET, "HTTP/1.1 200 OK\nContent-Length: 2\n\nhi"),
  "a folded response header": thenAnother(GET, ok("", "X-Long: one,\r\n two")),
  "spaces after a chunk's size, as from IIS": thenAnother(
    GET,
    `${response("200 OK", CHUNKED)}2   \r\nhi\r\n${LAST_CHUNK}`,
  ),
  "a response header whose name is not a token": thenAnother(GET, ok("", "X-Meta[a]: 1", "Powered By: me")),
  "an identity coding, with a body that ends with the connection": thenClosed(
    GET,
    `${response("200 OK", "Transfer-Encoding: identity")}hi`,
  ),
  "the same length twice": thenAnother(GET, ok("hi", "Content-Length: 2")),
  "server-sent events arrive one by one": thenAnother(
    GET,
    response("200 OK", "Content-Type: text/event-stream", CHUNKED),
    "",
    chunk("data: 1\n\n"),
    "",
    "9\r\ndata",
    "",
    `: 2\n\n\r\n${LAST_CHUNK}`,
  ),
  "both bodies stream at once": thenAnother(
    request("POST /", CHUNKED),
    response("200 OK", CHUNKED),
    chunk("ping"),
    chunk("pong"),
    LAST_CHUNK,
    LAST_CHUNK,
  ),
  "the app lets an upload continue": thenAnother(EXPECTING, response("100 Continue"), "body", OK),
  "the app refuses an upload, and no 100 comes first": thenClosed(
    EXPECTING,
    response("401 Unauthorized", "Content-Length: 0", "Connection: close"),
  ),
  "the client tires of waiting for 100": thenAnother(EXPECTING, "", "body", OK),
  "an early answer, after which the upload goes on": thenAnother(
    `${request("POST /", "Content-Length: 8")}half`,
    response("202 Accepted", "Content-Length: 0"),
    "rest",
    "",
  ),
  "an early answer to a large upload, and a close": dialogue(async (d) => {
    await d.ask(request("POST /", `Content-Length: ${2 * BULK.length}`));
    d.client.send(BULK);
    await d.answer(`${response("413 Content Too Large", "Content-Length: 3", "Connection: close")}big`);
    d.app.socket!.end();
    await d.client.readToBreak();
  }),
};

const connections: Scenarios = {
  "HTTP/1.0 with no Host and no length": thenClosed(head("GET / HTTP/1.0"), `${head("HTTP/1.0 200 OK")}until the end`),
  "HTTP/1.0 answered in 1.1 with a length": thenClosed(head("GET / HTTP/1.0"), OK),
  "HTTP/1.0 with keep-alive, as from ab": turns(
    ...[1, 2].flatMap(() => [
      head("GET / HTTP/1.0", "Connection: Keep-Alive"),
      head("HTTP/1.0 200 OK", "Connection: keep-alive", "Content-Length: 0"),
    ]),
  ),
  "HTTP/1.1 answered in 1.0": thenClosed(GET, `${head("HTTP/1.0 200 OK", "Content-Length: 2")}hi`),
  "a large body that ends with the connection": thenClosed(GET, response("200 OK") + BULK),
  "the client asks to close": dialogue(async (d) => {
    // The header is about the client's own connection, so the app need not see it.
    d.client.send(request("GET /", "Connection: close"));
    const asked = await d.app.takeHead();
    d.app.note(`read ${asked.replace("Connection: close\r\n", "")}`);
    if (asked.includes("close")) d.app.socket!.end(ok("hi", "connection: close"));
    else d.app.send(ok("hi"));
    const [head = "", body] = (await d.client.takeHead()).split("\r\n\r\n");
    d.client.note(`read ${head.split("\r\n").sort()} and ${body}`);
    await d.client.readToEnd();
  }),
  "the app says that it closes": thenClosed(GET, ok("bye", "Connection: close")),
  "pipelined requests are answered in order": dialogue(async (d) => {
    const asked = [request("GET /1"), post("two"), request("HEAD /3"), request("GET /4")];
    const answers = [ok("1"), ok("2"), response("200 OK", "Content-Length: 3"), ok("4")];
    d.client.send(asked.join(""));
    for (const [n, text] of asked.entries()) {
      await d.app.read(text);
      await d.answer(answers[n]!);
    }
  }),
  "the client half-closes after an upload": dialogue(async (d) => {
    d.client.socket!.end(post("body"));
    await d.app.read(post("body"));
    await d.answer(OK);
    await d.appEnds();
  }),
  "an answer and the close come together, with an upload unread": dialogue(async (d) => {
    await d.ask(`${request("POST /", "Content-Length: 100")}part`);
    d.app.socket!.end(ok("enough"));
    await d.client.read(ok("enough"));
    await d.client.readToBreak();
  }),
  "the client half-closes after its request": dialogue(async (d) => {
    d.client.socket!.end(GET);
    await d.app.read(GET);
    await d.answer(ok(BULK));
    await d.appEnds();
  }),
  "the client half-closes after pipelined requests": dialogue(async (d) => {
    d.client.socket!.end(GET + GET);
    for (const body of ["1", "2"]) {
      await d.app.read(GET);
      await d.answer(ok(body));
    }
    await d.appEnds();
  }),
  "the app sees a client leave while it waits for the answer": dialogue(async (d) => {
    await d.ask(GET);
    d.client.socket!.destroy();
    await d.app.readToBreak();
  }),
  "the app sees a client leave an event stream": dialogue(async (d) => {
    await d.ask(GET);
    await d.answer(response("200 OK", CHUNKED) + chunk("data: 1\n\n"));
    d.client.socket!.destroy();
    await d.app.readToBreak();
  }),
  "an upload that is cut short stays cut short": dialogue(async (d) => {
    await d.ask(request("POST /", CHUNKED) + chunk("part"));
    d.client.socket!.destroy();
    await d.app.readToBreak();
  }),
  "an answer that is cut short stays cut short": dialogue(async (d) => {
    await d.ask(GET);
    d.app.socket!.end(response("200 OK", CHUNKED) + chunk("part"));
    await d.client.readToBreak();
  }),
  "a reset does not pass for the end of a body": dialogue(async (d) => {
    await d.ask(GET);
    await d.answer(`${response("200 OK")}part`);
    d.app.socket!.resetAndDestroy();
    await d.client.readToEnd();
  }),
  "NTLM's handshake keeps its connection to itself": dialogue(async (d) => {
    const [first, second] = [d.client, d.dial()];
    const challenge = response("401 Unauthorized", "WWW-Authenticate: NTLM TlRM", "Content-Length: 0");
    for (const [client, asked, answered] of [
      [first, request("GET /", "Authorization: NTLM one"), challenge],
      [second, request("GET /", "Authorization: NTLM one"), challenge],
      [first, request("GET /", "Authorization: NTLM three"), OK],
      [second, request("GET /", "Authorization: NTLM three"), OK],
      [first, GET, OK],
      [d.dial(), GET, OK],
    ] as const) {
      d.client = client;
      await d.ask(asked);
      d.app.noteConnection();
      await d.answer(answered);
    }
  }),
};

const upgrades: Scenarios = {
  "an upgrade, with bytes hard on its heels, and a half-close": dialogue(async (d) => {
    await d.ask(UPGRADE);
    await d.answer(`${SWITCHING}\0first`);
    await d.ask("GET not HTTP any more\0");
    await d.clientEnds();
    await d.answer(BULK);
    await d.appEnds();
  }),
  "the client does not wait for the 101": dialogue(async (d) => {
    d.client.send(`${UPGRADE}\0eager`);
    await d.app.read(UPGRADE);
    await d.answer(SWITCHING);
    await d.app.read("\0eager");
  }),
  "a refused upgrade leaves the connection in HTTP": thenAnother(
    UPGRADE,
    response("426 Upgrade Required", "Content-Length: 0"),
  ),
  "an upgrade with a body, as from Docker": turns(
    post("{}", "Connection: Upgrade", "Upgrade: tcp"),
    SWITCHING,
    "in",
    "out",
  ),
  // The mesh may keep the offer from the app, so only the client's side is compared.
  "an h2c upgrade that the app ignores, as from Java": dialogue(async (d) => {
    d.client.send(request("GET /", "Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AAMAAABk"));
    await d.app.takeHead();
    await d.answer(OK);
    await d.ask(GET);
    await d.answer(OK);
  }),
  "an offer to upgrade in an ordinary answer, as from Apache": thenAnother(
    GET,
    ok("", "Upgrade: h2,h2c", "Connection: Upgrade"),
  ),
  "CONNECT opens a tunnel": dialogue(async (d) => {
    await d.ask(head("CONNECT db.test:5432 HTTP/1.1", "Host: db.test:5432"));
    await d.answer(response("200 Connection established"));
    await d.ask("\x16\x03\x01");
    await d.answer("\x16\x03\x03");
    await d.clientEnds();
    await d.appEnds();
  }),
  "CONNECT to a path, as from Go's net/rpc": bareLines(
    "CONNECT /_goRPC_ HTTP/1.0\n\n",
    "HTTP/1.0 200 Connected to Go RPC\n\n",
    "\x01",
  ),
  "a refused CONNECT leaves the connection in HTTP": thenAnother(
    head("CONNECT db.test:5432 HTTP/1.1", "Host: db.test:5432"),
    `${response("407 Proxy Authentication Required", "Content-Length: 2")}no`,
  ),
};

export const http1: Scenarios = { ...requests, ...responses, ...connections, ...upgrades };
