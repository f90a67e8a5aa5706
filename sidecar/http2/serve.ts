// Our end of a client's HTTP/2 connection.
import type { Downstream, Handler } from "../exchange/downstream.ts";
import { Exchange } from "../exchange/exchange.ts";
import { Refusal } from "../exchange/refusal.ts";
import { finishExchange } from "../upstream/attempts.ts";
import type { Link } from "../upstream/link.ts";
import { Call, type Caller } from "./call.ts";
import type { ClientConnection } from "./client-connection.ts";
import { Connection, type HeaderBlock } from "./connection.ts";
import { ConnectionError, calmDown, ErrorCode, protocolError } from "./errors.ts";
import { MAX_STREAM_ID, Setting, type Settings } from "./frames.ts";
import { RequestHead } from "./heads.ts";
import { Field } from "./hpack/field.ts";
import { Pool } from "./pool.ts";
import { Stream } from "./stream.ts";

const RESET_PERIOD_MS = 10_000;
const DRAIN_PING = Buffer.from("draining");
/** How long a client that does not answer the PING may still open streams. */
const DRAIN_NOTICE_MS = 2000;

/** Serves a connection whose next bytes are the HTTP/2 preface. Its channel may be paused. */
export function serveHttp2(downstream: Downstream): void {
  poolSpare(downstream);
  downstream.handleWith(new Http2Server(downstream));
  downstream.channel.resume();
}

/** Serves a connection whose upgrade the app has accepted on `link`. The 101 has been written to the client. */
export function serveUpgraded(exchange: Exchange, link: Link, settings: Settings): void {
  const { downstream } = exchange;
  const server = new Http2Server(downstream);
  server.continueUpgraded(exchange, Pool.of(link.endpoint).adopt(link, downstream.path.limits), settings);
  downstream.handleWith(server);
  downstream.channel.resume();
}

/** A connection made ahead cannot wait for the first call: servers close one that sends no preface. */
function poolSpare(downstream: Downstream): void {
  const { spare } = downstream;
  if (!spare) return;
  downstream.spare = undefined;
  const pool = Pool.of(spare.endpoint);
  if (spare.usable && pool.empty) pool.adopt(spare, downstream.path.limits);
  else spare.channel.close();
}

class Http2Server extends Connection implements Handler, Caller {
  hopAware = false;
  readonly #downstream: Downstream;
  #clientCert: Field | undefined = undefined;
  /** The app's side of an upgrade. It is shared meanwhile, but ends with us: each upgrade makes another. */
  #upgraded: ClientConnection | undefined = undefined;
  #resets = 0;
  #resetsSince = 0;
  #drainTimer: NodeJS.Timeout | undefined = undefined;
  /** The id in our last GOAWAY, once that has been sent. */
  #finalStreamId: number | undefined = undefined;

  constructor(downstream: Downstream) {
    super(downstream.channel, downstream.path.limits, true);
    this.#downstream = downstream;
    // The head limit is not announced: a client would then fail by itself, with no answer or log line to say why.
    this.greet([
      [Setting.MAX_CONCURRENT_STREAMS, this.limits.maxConcurrentStreams],
      [Setting.ENABLE_CONNECT_PROTOCOL, 1],
    ]);
  }

  get clientCert(): Field | undefined {
    const value = this.#downstream.router.clientCert;
    if (value === undefined) return undefined;
    if (this.#clientCert?.value !== value) this.#clientCert = new Field("x-forwarded-client-cert", value);
    return this.#clientCert;
  }

  continueUpgraded(exchange: Exchange, upstream: ClientConnection, settings: Settings): void {
    let fault: ConnectionError | undefined;
    try {
      for (const [id, value] of settings) this.applySetting(id, value);
    } catch (error) {
      if (!(error instanceof ConnectionError)) throw error;
      fault = error;
    }
    this.#upgraded = upstream;
    this.lastStreamId = 1;
    const request = new RequestHead([new Field(":method", exchange.request!.method)], 0);
    new Call(this, this.#open(1, true), request, exchange).awaitUpgraded(upstream);
    if (fault) this.onConnectionError(fault);
  }

  /** RFC 9113 §6.8: a notice first, and the real GOAWAY a round trip later, so that no request in flight is refused. */
  retire(): void {
    if (this.closed || this.#drainTimer) return;
    this.writer.goAway(MAX_STREAM_ID, ErrorCode.NO_ERROR, "");
    this.writer.ping(DRAIN_PING, false);
    this.#drainTimer = setTimeout(() => this.#takeNoMore(), DRAIN_NOTICE_MS);
  }

  recheck(): void {
    for (const { listener } of this.streams.values()) if (listener instanceof Call) listener.recheck();
  }

  override remove(stream: Stream): void {
    super.remove(stream);
    if (this.#finalStreamId !== undefined) this.#closeIfIdle();
  }

  override onPing(payload: Buffer, ack: boolean): void {
    if (ack && this.#drainTimer && payload.equals(DRAIN_PING)) this.#takeNoMore();
    else super.onPing(payload, ack);
  }

  /** A client's GOAWAY is about streams that the server opens, and we open none. */
  onGoAway(): void {}

  protected override applySetting(id: number, value: number): void {
    super.applySetting(id, value);
    if (id !== Setting.POSTERN_HOP || !this.#downstream.session) return;
    this.hopAware = true;
    this.watchPeer();
  }

  protected onHead(id: number, _stream: Stream | undefined, block: HeaderBlock, endStream: boolean): void {
    if (id % 2 === 0) throw protocolError("a client's stream ids must be odd");
    if (id <= this.lastStreamId) {
      if (block.fields[0]?.name[0] === ":") throw protocolError(`a request came on stream ${id}, which is in the past`);
      return this.rejectClosed(id);
    }
    this.lastStreamId = id;
    if (this.#finalStreamId !== undefined) {
      this.sendReset(id, ErrorCode.REFUSED_STREAM);
      return this.onStreamFailed();
    }
    const request = new RequestHead(block.fields, block.byteLength);
    const exchange = new Exchange(this.#downstream, "HTTP/2");
    if (endStream && request.contentLength > 0) request.fault ??= "it has a content-length, and no body";
    exchange.request = request;
    const { maxConcurrentStreams } = this.limits;
    if (this.streams.size >= maxConcurrentStreams) {
      const message = `a connection has more than ${maxConcurrentStreams} streams open (maxConcurrentStreams)`;
      return this.#turnAway(id, ErrorCode.REFUSED_STREAM, exchange, new Refusal("too_many_streams", message));
    }
    if (request.fault !== undefined && !block.oversized) {
      const refusal = new Refusal("bad_request", `malformed request: ${request.fault}`);
      return this.#turnAway(id, ErrorCode.PROTOCOL_ERROR, exchange, refusal);
    }

    const stream = this.#open(id, endStream);
    stream.declaredLength = request.contentLength;
    const call = new Call(this, stream, request, exchange);
    if (block.oversized) call.refuse(new Refusal("head_too_large", this.tooLarge("the request's headers")));
    else call.start();
  }

  /** Each reset frees a place at once, while the app may still be at work: so the limit on streams is not enough. */
  protected override onStreamFailed(): void {
    const now = performance.now();
    if (now - this.#resetsSince > RESET_PERIOD_MS || this.#resets === 0) {
      this.#resetsSince = now;
      this.#resets = 0;
    }
    const { maxStreamResets } = this.limits;
    if (++this.#resets <= maxStreamResets) return;
    throw calmDown(`more than ${maxStreamResets} streams were reset in 10 s (maxStreamResets)`, "too_many_streams");
  }

  protected onConnectionError(error: ConnectionError): void {
    const refusal = new Refusal(error.refusal, `HTTP/2 connection closed: ${error.message}`);
    this.writer.goAway(this.#finalStreamId ?? this.lastStreamId, error.code, `postern: ${error.message}`);
    if (this.idle) this.#downstream.report(refusal);
    this.shutDown({ kind: "lost", error: refusal });
  }

  protected onShutDown(): void {
    clearTimeout(this.#drainTimer);
    this.#upgraded?.retire();
  }

  #open(id: number, ended: boolean): Stream {
    const stream = new Stream(this, id, this.initialSendWindow);
    stream.headReceived = true;
    stream.remoteEnded = ended;
    this.streams.add(stream);
    return stream;
  }

  #turnAway(id: number, code: number, exchange: Exchange, refusal: Refusal): void {
    this.sendReset(id, code);
    exchange.refuse(refusal);
    finishExchange(exchange);
    this.onStreamFailed();
  }

  #takeNoMore(): void {
    if (this.#finalStreamId !== undefined) return;
    this.#finalStreamId = this.lastStreamId;
    this.writer.goAway(this.lastStreamId, ErrorCode.NO_ERROR, "");
    this.#closeIfIdle();
  }

  #closeIfIdle(): void {
    if (this.idle) this.shutDown({ kind: "lost", error: undefined });
  }
}
