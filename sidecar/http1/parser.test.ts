import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { Body } from "./body.ts";
import { HeadReader, MalformedError } from "./head-reader.ts";
import { RequestHead, ResponseHead } from "./heads.ts";

const MAX_HEAD = 300;

/** Reads one message from the pieces, as the proxy does, and says what it would have forwarded. */
function read(kind, pieces, maxHead = MAX_HEAD) {
  const reader = new HeadReader(kind);
  let head;
  let body;
  let forwarded = "";
  let rest = "";
  const sink = {
    write: (buffer, start, end) => {
      forwarded += buffer.toString("latin1", start, end);
    },
    writeText: (text) => {
      forwarded += text;
    },
  };
  try {
    for (const piece of pieces) {
      // Bytes that look like line ends lie on both sides, as they may in the shared slab.
      const buffer = Buffer.from(`\r\n${piece}\n\r\n`, "latin1");
      const end = buffer.length - 3;
      let at = 2;
      if (!head) at = reader.read(buffer, at, end, maxHead);
      if (!head && reader.text !== undefined) {
        head = new (kind === "request" ? RequestHead : ResponseHead)(reader.text, reader.fields);
        body = new Body(kind === "request" ? head.bodyLength : head.bodyLength("GET"), kind === "request", maxHead);
      }
      if (body && at < end) at = body.forward(buffer, at, end, sink);
      rest += buffer.toString("latin1", at, end);
    }
  } catch (error) {
    if (!(error instanceof MalformedError)) throw error;
    return { error: error.message };
  }
  return { head, forwarded, content: body?.bytes, done: body?.done, rest };
}

const post = (headers, body = "") => `POST /a HTTP/1.1\r\nHost: h\r\n${headers}\r\n\r\n${body}`;
const chunked = (body) => post("Transfer-Encoding: chunked", body);

describe("a request", () => {
  test("keeps its text, and gives its parts", () => {
    const text =
      "PATCH /a?b=c HTTP/1.1\r\nHoSt:  shop \r\nX-Two: 1\r\nx-two:\t2\r\nEmpty:\r\nX-Bytes: \xe9\x01\r\n\r\n";
    const { head, done, rest } = read("request", [`\r\n${text}GET`]);
    expect([head.text, done, rest]).toEqual([text, true, "GET"]);
    expect([head.method, head.path, head.authority]).toEqual(["PATCH", "/a?b=c", "shop"]);
    expect(["x-two", "empty", "x-bytes", "none"].map((name) => head.header(name))).toEqual([
      "1,2",
      "",
      "\xe9\x01",
      undefined,
    ]);
  });

  test("with an absolute target takes its authority from there", () => {
    const { head } = read("request", ["GET http://other:81?q HTTP/1.0\r\nHost: shop\r\n\r\n"]);
    expect([head.authority, head.path, head.isHttp10]).toEqual(["other:81", "/?q", true]);
  });

  test("passes chunks on as they came, and drops a claimed identity from the trailers", () => {
    const chunks = "3;a=b\r\nabc\r\nA \r\n0123456789\r\n0\r\n";
    const result = read("request", [chunked(`${chunks}Sum: 1\r\nX_Forwarded_Client_Cert: x\r\n\r\nnext`)]);
    expect(result).toMatchObject({ forwarded: `${chunks}Sum: 1\r\n\r\n`, content: 13, done: true, rest: "next" });
  });

  test.each([
    [post("Content-Length: 1\r\nTransfer-Encoding: chunked"), /both/],
    [post("Content-Length: 1\r\nContent-Length: 2"), /one whole number/],
    [post("Content-Length: +1"), /one whole number/],
    [post("Content-Length: "), /one whole number/],
    [post("Content-Length: 99999999999999999999"), /one whole number/],
    [post("Transfer-Encoding: chunked, gzip"), /must end/],
    [post("Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked"), /must end/],
    [post("Transfer-Encoding: xchunked"), /must end/],
    [post("Transfer-Encoding: \x0bchunked"), /must end/],
    [post("Transfer-Encoding : chunked"), /not a token/],
    [post("A: b\r\n Transfer-Encoding: chunked"), /folded/],
    [post("A: b\nContent-Length: 1"), /LF alone/],
    [post("A: b\rContent-Length: 1"), /carriage return/],
    [post("A: b\0"), /NUL/],
    [post("Host: second"), /more than one Host/],
    [post(`A: ${"b".repeat(MAX_HEAD)}`), /larger than 300/],
    ["POST / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n", /HTTP\/1.0/],
    ["GET /a b HTTP/1.1\r\n\r\n", /first line/],
    ["GET / HTTP/2.0\r\n\r\n", /first line/],
    ["GET / HTTP/1.1\nHost: h\r\n\r\n", /LF alone/],
    ["GET / HTTP/1.1\r\nHost: h\r\n\n", /LF alone/],
    [chunked("0x3\r\nabc\r\n"), /hexadecimal/],
    [chunked("-1\r\n"), /hexadecimal/],
    [chunked("3\nabc\r\n"), /CR LF/],
    [chunked("3;a\nb\r\nabc\r\n"), /control character/],
    [chunked("3\r\nabcd\r\n"), /as long as/],
    [chunked("fffffffffffffffff\r\n"), /too large/],
  ])("%j is refused", (text, cause) => {
    expect(read("request", [text]).error).toMatch(cause);
  });
});

describe("a response", () => {
  test.each([
    ["HTTP/1.1 200\r\nContent-Length: 2, 2\r\n\r\nokX", "ok", true],
    ["HTTP/1.0 200 OK\nContent-Length: 2\n\nokX", "ok", true],
    ["HTTP/1.1 200 OK\r\nA: b\r\n c\r\nOdd Name : d\r\n\r\nto the end", "to the end", false],
    ["HTTP/1.1 304 Not Modified\r\nContent-Length: 9\r\n\r\nX", "", true],
    ["HTTP/1.1 200 OK\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\nX", "0\r\n\r\n", true],
  ])("%j is framed as its client would frame it", (text, forwarded, done) => {
    expect(read("response", [text])).toMatchObject({ forwarded, done });
  });

  test.each([
    "HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\n",
    "HTTP/1.1 200 OK\r\nContent-Length : 1\r\n\r\n",
    "HTTP/1.1 200 OK\r\nContent-Length: 1\r\n 0\r\n\r\n",
    "220 smtp ready\r\n\r\n",
  ])("%j is refused", (text) => {
    expect(read("response", [text]).error).toBeDefined();
  });
});

test("any message, sound or mutated, reads the same however it is split", () => {
  const seeds = fc.constantFrom(
    ["request", post("Content-Length: 5\r\nX-A:  b ", "helloGET")],
    ["request", "POST / HTTP/1.1\nContent-Length: 1\n\nxGET"],
    ["request", chunked("5;x=y\r\nhello\r\n1\r\n!\r\n0\r\nT: v\r\n\r\nGET")],
    ["request", post(`X-Long: ${"a".repeat(MAX_HEAD - 45)}`)],
    ["response", "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\nT: v\r\n\r\nX"],
    ["response", "HTTP/1.0 200 OK\nA: b\n c\nContent-Length: 2\n\nokX"],
  );
  const edits = fc.array(fc.tuple(fc.nat(), fc.nat(2), fc.constantFrom("", ..."\r\n \t:;,0a\0\xff")), { maxLength: 3 });
  const outcomes = new Set();
  fc.assert(
    fc.property(seeds, edits, fc.array(fc.nat(), { maxLength: 12 }), ([kind, seed], changes, cuts) => {
      let text = seed;
      for (const [at, remove, insert] of changes) {
        text = text.slice(0, at % text.length) + insert + text.slice((at % text.length) + remove);
      }
      const points = [0, ...cuts.map((cut) => cut % text.length).sort((a, b) => a - b), text.length];
      const whole = read(kind, [text]);
      expect(
        read(
          kind,
          points.slice(1).map((point, index) => text.slice(points[index], point)),
        ),
      ).toEqual(whole);
      expect(read(kind, [...text])).toEqual(whole);
      outcomes.add(whole.error ? "refused" : whole.done ? "whole" : "waiting");
    }),
    { seed: 9112, numRuns: 2000 },
  );
  expect([...outcomes].sort()).toEqual(["refused", "waiting", "whole"]);
});
