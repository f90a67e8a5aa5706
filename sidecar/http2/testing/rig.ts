// One plaintext hop in this process: the real data path, with the routing left to the test.

import { once } from "node:events";
import * as http2 from "node:http2";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";
import { onTestFinished, vi } from "vitest";
import { DEFAULT_LIMITS, type ProxyLimits } from "../../../shared/protocol/config.ts";
import { type DataPath, type Direction, Downstream } from "../../exchange/downstream.ts";
import type { Exchange } from "../../exchange/exchange.ts";
import { ClusterCounters, type Observer } from "../../exchange/observer.ts";
import type { Refusal } from "../../exchange/refusal.ts";
import { Roster } from "../../exchange/roster.ts";
import type { Router } from "../../exchange/router.ts";
import { channelServer } from "../../net/listen.ts";
import type { RetryRules } from "../../policy/retry.ts";
import { Cluster, type Dialer } from "../../upstream/cluster.ts";
import { Endpoint } from "../../upstream/endpoint.ts";
import { errorName } from "../errors.ts";
import { FrameReader } from "../frame-reader.ts";
import { PREFACE } from "../frames.ts";
import { HpackDecoder } from "../hpack/decoder.ts";
import { serveHttp2 } from "../serve.ts";
import { settings } from "./wire.ts";

export const eventually = <T>(check: () => T): Promise<T> => vi.waitFor(check, { timeout: 20_000, interval: 5 });

/** A port that lasts as long as the test. */
export async function listen(onConnection: (socket: Socket) => void): Promise<number> {
  const server = createServer({ noDelay: true }, (socket) => {
    sockets.add(socket.on("error", () => {}));
    onConnection(socket);
  });
  const sockets = new Set<Socket>();
  onTestFinished(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return (server.address() as AddressInfo).port;
}

export type AppHandler = (stream: http2.ServerHttp2Stream, headers: http2.IncomingHttpHeaders) => void;

export function app(handler: AppHandler, settings: http2.Settings = {}): Promise<number> {
  const server = http2.createServer({ settings, maxSendHeaderBlockLength: 1 << 20 });
  server.on("stream", (stream, headers) =>
    handler(
      stream.on("error", () => {}),
      headers,
    ),
  );
  return listen((socket) => server.emit("connection", socket));
}

export interface Answer {
  headers: http2.IncomingHttpHeaders & { ":status"?: number };
  body: string;
  trailers?: http2.IncomingHttpHeaders;
  reset: string;
}

export function answerOf(stream: http2.ClientHttp2Stream): Promise<Answer> {
  const answer: Answer = { headers: {}, body: "", reset: "" };
  stream.on("response", (headers) => Object.assign(answer, { headers }));
  stream.on("trailers", (trailers) => Object.assign(answer, { trailers }));
  stream.on("data", (bytes: Buffer) => Object.assign(answer, { body: answer.body + bytes }));
  stream.on("error", () => {});
  return new Promise((resolve) => stream.on("close", () => resolve({ ...answer, reset: errorName(stream.rstCode) })));
}

export interface HopOptions {
  limits?: Partial<ProxyLimits>;
  direction?: Direction;
  retry?: RetryRules;
}

export class Hop {
  readonly finished: Exchange[] = [];
  readonly path: DataPath;
  readonly cluster: Cluster;
  judge: (exchange: Exchange) => Refusal | undefined = () => undefined;
  port = 0;

  static async to(ports: number[], options: HopOptions = {}): Promise<Hop> {
    const hop = new Hop(ports, options);
    const { direction = "outbound", retry } = options;
    const router: Router = {
      route: (exchange) => hop.judge(Object.assign(exchange, { cluster: hop.cluster, retry })),
      recheck: (exchange) => hop.judge(exchange),
      opaqueCluster: () => undefined,
      inspectsRequests: true,
      clientCert: direction === "inbound" ? "URI=spiffe://cluster.local/web/shop" : undefined,
    };
    const address = { host: "127.0.0.1", port: 0 };
    const server = channelServer((channel) => {
      serveHttp2(Object.assign(new Downstream(hop.path, direction, channel, address, address), { router }));
    });
    await once(server.listen(0, "127.0.0.1"), "listening");
    hop.port = (server.address() as AddressInfo).port;
    onTestFinished(() => void server.close());
    onTestFinished(() => hop.cluster.close());
    return hop;
  }

  private constructor(ports: number[], { limits, direction }: HopOptions) {
    const observer: Observer = {
      finished: (exchange) => void this.finished.push(exchange),
      handshake() {},
      holdCounters: () => new ClusterCounters(),
      releaseCounters() {},
    };
    this.path = { observer, limits: { ...DEFAULT_LIMITS, ...limits }, downstreams: new Roster() };
    const dialer = { observer, links: new Set() } as Dialer;
    this.cluster = new Cluster(dialer, { name: "api", isApp: direction === "inbound" });
    this.cluster.endpoints = ports.map((port) => new Endpoint(this.cluster, { host: "127.0.0.1", port }));
  }

  client(): http2.ClientHttp2Session {
    const session = http2.connect(`http://127.0.0.1:${this.port}`, { maxSendHeaderBlockLength: 1 << 20 });
    onTestFinished(() => session.destroy());
    return session.on("error", () => {});
  }

  rawClient(...frames: Buffer[]): RawPeer {
    const peer = new RawPeer(connect(this.port, "127.0.0.1"), false);
    onTestFinished(() => void peer.socket.destroy());
    return peer.send(PREFACE, settings(), ...frames);
  }
}

/** Sends frames built by hand, and lists those that come as text. */
export class RawPeer {
  readonly socket: Socket;
  readonly seen: string[] = [];
  dataBytes = 0;
  onRequest: (id: number) => void = () => {};

  constructor(socket: Socket, isServer: boolean) {
    const decoder = new HpackDecoder();
    const reader = new FrameReader(
      {
        onDataFrame: (_id, length) => void Object.assign(this, { dataBytes: this.dataBytes + length }),
        onData() {},
        onHeaderBlock: (id, bytes, start, end) => {
          this.seen.push(`HEADERS ${id} ${decoder.decode(bytes, start, end, 1e6)[0]?.value}`);
          this.onRequest(id);
        },
        onReset: (id, code) => this.seen.push(`RST ${id} ${errorName(code)}`),
        onSettings() {},
        onPing: (payload) => this.seen.push(`PING ${payload}`),
        onGoAway: (id, code, debug) => this.seen.push(`GOAWAY ${id} ${errorName(code)} ${debug}`.trim()),
        onWindowUpdate() {},
      },
      DEFAULT_LIMITS,
      isServer,
    );
    this.socket = socket;
    socket.on("data", (bytes: Buffer) => reader.read(bytes, 0, bytes.length));
    socket.on("error", () => {}).on("close", () => this.seen.push("closed"));
  }

  send(...frames: Buffer[]): this {
    this.socket.write(Buffer.concat(frames));
    return this;
  }

  sees(pattern: RegExp): Promise<void> {
    return eventually(() => {
      if (!pattern.test(this.seen.join("\n"))) throw new Error(`no ${pattern} in:\n${this.seen.join("\n")}`);
    });
  }
}

/** An app that answers each request with frames built by hand. */
export function rawApp(onRequest: (peer: RawPeer, id: number) => void): Promise<number> {
  return listen((socket) => {
    const peer = new RawPeer(socket, true).send(settings());
    peer.onRequest = (id) => onRequest(peer, id);
  });
}
