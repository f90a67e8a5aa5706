// HTTP/2 between Node's client and server, which are nghttp2.
import { once } from "node:events";
import {
  type ClientHttp2Session,
  type ClientHttp2Stream,
  connect,
  constants,
  createServer,
  type Http2Stream,
  type OutgoingHttpHeaders,
  type ServerHttp2Stream,
  type Settings,
  sensitiveHeaders,
} from "node:http2";
import { brief } from "./dialogue.ts";
import { pattern, type Scenario, type Scenarios, type Stage } from "./scenario.ts";

type Handler = (stream: ServerHttp2Stream) => unknown;

function fields(raw: string[]): string[] {
  const lines = raw.flatMap((name, at) => (at % 2 === 0 ? [`${name}: ${brief(raw[at + 1]!)}`] : []));
  return lines.filter((line) => !/^(date|x-forwarded-client-cert):/.test(line));
}

/** Everything that one end of a stream is told, until it closes. */
function watch(stream: Http2Stream): Promise<object> {
  const heads: unknown[] = [];
  const body: Buffer[] = [];
  for (const event of ["headers", "response", "trailers"]) {
    stream.on(event, (headers, flags, raw) => heads.push(event, flags, fields(raw), headers[sensitiveHeaders]));
  }
  stream.on("data", (bytes: Buffer) => body.push(bytes)).on("error", () => {});
  return new Promise((resolve) => {
    stream.on("close", () => resolve({ heads, body: brief(Buffer.concat(body)), reset: stream.rstCode }));
  });
}

class Session {
  readonly client: ClientHttp2Session;
  readonly #seen: Promise<unknown>[] = [];
  readonly #appSaw = new Map<string, Promise<unknown>>();

  constructor(stage: Stage, handler: Handler, settings: Settings) {
    const options = { settings, maxSendHeaderBlockLength: 200_000, maxSessionMemory: 200 };
    const server = createServer(options);
    server.on("stream", (stream, headers, flags, raw?: string[]) => {
      const seen = Promise.all([fields(raw!), flags, headers[sensitiveHeaders as never], watch(stream)]);
      this.#appSaw.set(`${headers[":path"]}`, seen);
      handler(stream);
    });
    stage.serve((socket) => server.emit("connection", socket));
    this.client = connect(`http://127.0.0.1:${stage.port}`, options).on("error", () => {});
    stage.afterwards(() => this.client.destroy());
  }

  call(headers: OutgoingHttpHeaders = {}, options = {}): ClientHttp2Stream {
    const stream = this.client.request({ ":authority": "app", ...headers }, options);
    this.#seen.push(watch(stream));
    return stream;
  }

  async seen(): Promise<unknown> {
    const client = await Promise.all(this.#seen);
    return { client, app: await Promise.all([...this.#appSaw.keys()].sort().map((path) => this.#appSaw.get(path))) };
  }
}

function exchange(handler: Handler, script: (session: Session) => unknown, settings: Settings = {}): Scenario {
  return async (stage) => {
    const session = new Session(stage, handler, settings);
    await script(session);
    return session.seen();
  };
}

const POST = { ":method": "POST" };
const EVERY_BYTE = String.fromCharCode(...Array.from({ length: 223 }, (_, n) => n + 33).filter((byte) => byte !== 127));

const reply =
  (headers: OutgoingHttpHeaders, body?: string | Buffer): Handler =>
  (stream) => {
    stream.respond(headers, { endStream: body === undefined });
    if (body !== undefined) stream.end(body);
  };
const echo: Handler = (stream) => {
  stream.respond();
  stream.pipe(stream);
};
const withTrailers = (stream: Http2Stream, trailers: OutgoingHttpHeaders): Http2Stream =>
  stream.once("wantTrailers", () => stream.sendTrailers(trailers));
const manyCalls = (count: number, bytes: number) => (session: Session) => {
  for (let n = 0; n < count; n++)
    session.call({ ...POST, ":path": `/${n}`, "x-n": `${n}`.repeat(40) }).end(pattern(bytes + n));
};

async function pingPong(stream: ClientHttp2Stream): Promise<void> {
  for (const word of ["one", "two", "three"]) {
    stream.write(word);
    await once(stream, "data");
  }
  stream.end();
}

export const http2: Scenarios = {
  "headers keep their order, repeats and bytes": exchange(
    reply({ "set-cookie": ["a=1", "b=2"], "x-empty": "", "x-bytes": EVERY_BYTE }, "hi"),
    (s) =>
      s.call({
        ":path": "//a/../%2e?q=|",
        cookie: ["a=1", "b=2"],
        te: "trailers",
        "x-padded": `${"a".repeat(900)}${EVERY_BYTE}`,
      }),
  ),
  "never-indexed headers stay so": exchange(reply({ "x-secret": "r", [sensitiveHeaders]: ["x-secret"] }), (s) =>
    s.call({ "x-token": "t", "x-plain": "p", [sensitiveHeaders]: ["x-token"] }),
  ),
  "a 32 KB token": exchange(reply({ "x-big": "r".repeat(32_768) }), (s) =>
    s.call({ authorization: "t".repeat(32_768) }),
  ),
  "an https scheme, and Host in place of :authority": exchange(reply({}), (s) =>
    s.call({ ":scheme": "https", ":authority": undefined, host: "other.test" }),
  ),
  "OPTIONS * and a rare method": exchange(reply({ ":status": 204 }), (s) => {
    s.call({ ":method": "OPTIONS", ":path": "*" }).end();
    s.call({ ":method": "PROPFIND" }).end();
  }),
  "HEAD with a length": exchange(reply({ "content-length": 1000 }), (s) => s.call({ ":method": "HEAD" })),
  "304 with a length": exchange(reply({ ":status": 304, "content-length": 1000 }), (s) => s.call()),
  "the app's own 503": exchange(reply({ ":status": 503 }, "busy"), (s) => s.call()),
  "interim answers, and an upload that waits for 100": exchange(
    (stream) => {
      stream.additionalHeaders({ ":status": 103, link: "</a.css>" });
      stream.additionalHeaders({ ":status": 100 });
      stream.on("end", () => reply({}, "stored")(stream));
    },
    (s) => {
      const stream = s.call({ ...POST, expect: "100-continue", "content-length": 4 });
      stream.on("continue", () => stream.end("body"));
    },
  ),
  "trailers both ways, after bodies larger than the windows": exchange(
    (stream) => {
      stream.respond({}, { waitForTrailers: true });
      withTrailers(stream, { "grpc-status": "9", "grpc-message": "no%20luck" });
      stream.on("end", () => stream.end(pattern(700_000)));
    },
    (s) => withTrailers(s.call(POST, { waitForTrailers: true }), { "x-sum": "1" }).end(pattern(700_000)),
  ),
  "both bodies stream at once": exchange(echo, (s) => pingPong(s.call(POST))),
  "megabytes echoed": exchange(echo, manyCalls(2, 1_200_000)),
  "150 streams at once": exchange(echo, manyCalls(150, 2000)),
  "tiny windows and no header table": exchange(
    echo,
    async (s) => {
      await once(s.client, "localSettings");
      s.call(POST).end();
      await s.seen();
      manyCalls(3, 3000)(s);
    },
    { initialWindowSize: 100, headerTableSize: 0 },
  ),
  "frames larger than the default": exchange(echo, manyCalls(1, 500_000), {
    maxFrameSize: 1 << 20,
    initialWindowSize: 1 << 22,
  }),
  "an app that takes two streams at a time": exchange(
    echo,
    async (s) => {
      await once(s.client, "remoteSettings");
      manyCalls(12, 100)(s);
    },
    { maxConcurrentStreams: 2 },
  ),
  "a stream that nobody reads holds up no other": exchange(reply({}, pattern(2_000_000)), async (s) => {
    const stalled = s.call({ ":path": "/stalled" }).pause();
    await once(stalled, "response");
    await once(s.call(), "close");
    stalled.resume();
  }),
  "the client cancels": exchange(
    (stream) => stream.respond(),
    async (s) => {
      const stream = s.call();
      await once(stream, "response");
      stream.close(constants.NGHTTP2_CANCEL);
    },
  ),
  "the app resets with a code of its choice": exchange(
    (stream) => stream.close(constants.NGHTTP2_HTTP_1_1_REQUIRED),
    (s) => s.call(),
  ),
  "the app fails in the middle of a body": exchange(
    (stream) => {
      stream.respond();
      stream.write("part");
      stream.once("data", () => stream.destroy(new Error("broken")));
    },
    (s) => {
      const stream = s.call(POST);
      stream.once("data", () => stream.write("go"));
    },
  ),
  "the app answers in full, and stops the upload": exchange(
    (stream) => {
      stream.respond({ ":status": 413 });
      stream.end(pattern(300_000), () => stream.close());
    },
    (s) => s.call(POST),
  ),
  "the upload goes on after the answer has ended": exchange(reply({ ":status": 202 }), async (s) => {
    const stream = s.call(POST);
    await once(stream, "response");
    stream.end(pattern(200_000));
  }),
  "a stream outlives the app's GOAWAY": exchange(
    (stream) => {
      stream.session!.close();
      echo(stream);
    },
    (s) => pingPong(s.call(POST)),
  ),
  "a stream outlives the client's GOAWAY": exchange(echo, async (s) => {
    const stream = s.call(POST);
    await once(stream, "response");
    s.client.close();
    await pingPong(stream);
  }),
  "CONNECT opens a tunnel": exchange(echo, (s) =>
    pingPong(s.call({ ":method": "CONNECT", ":authority": "db.test:5432" })),
  ),
  "extended CONNECT opens a WebSocket": exchange(
    echo,
    async (s) => {
      await once(s.client, "remoteSettings");
      await pingPong(s.call({ ":method": "CONNECT", ":protocol": "websocket", ":path": "/chat" }));
    },
    { enableConnectProtocol: true },
  ),
};
