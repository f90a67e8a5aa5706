// One HTTP/1 request and its answer, from the request's head to the last byte in each direction.
import { Exchange } from "../exchange/exchange.ts";
import { Refusal } from "../exchange/refusal.ts";
import { serveUpgraded } from "../http2/serve.ts";
import { offeredSettings } from "../http2/upgrade.ts";
import type { ChannelSink } from "../net/channel.ts";
import { guardIdentity } from "../tcp/identity-guard.ts";
import { clientLeft, Tunnel } from "../tcp/tunnel.ts";
import {
  attemptAnswered,
  attemptFailed,
  beginAttempt,
  type Failure,
  failureOf,
  finishExchange,
  lossOf,
  perTryTimeout,
} from "../upstream/attempts.ts";
import type { Link } from "../upstream/link.ts";
import { acquire, type LinkUser } from "./acquire.ts";
import { badRequest, badResponse, localAnswer } from "./answers.ts";
import { Body } from "./body.ts";
import { HeadReader, MalformedError } from "./head-reader.ts";
import { type RequestHead, ResponseHead, UNTIL_CLOSE } from "./heads.ts";
import { hopLine } from "./hop.ts";
import { IdleLinks } from "./idle-links.ts";
import { RequestBody } from "./request-body.ts";
import { forwardedRequest, forwardedResponse, hidesRequests, sparesConnection } from "./rewrite.ts";
import type { Http1Server } from "./server.ts";

/** A client that has left looks like one that has half-closed, and a hung app must not keep its place for ever. */
const ABANDONED_MS = 300_000;

const CLOSE = "connection: close\r\n";

/** The server passes on what the client does; as a sink, the call hears from upstream. */
export class Call implements ChannelSink, LinkUser {
  readonly exchange: Exchange;
  readonly #server: Http1Server;
  readonly #request: RequestHead;
  readonly #requestBody: RequestBody | undefined;

  #link: Link | undefined = undefined;
  #reader: HeadReader | undefined = undefined;
  /** Whether the present attempt has had any byte back. */
  #heard = false;
  /** Set once the answer's head has gone to the client. */
  #responseBody: Body | undefined = undefined;
  #untilClose = false;
  #keepClient = false;
  #keepLink = false;
  /** The wait before the next attempt, or the limit on this one. */
  #timer: NodeJS.Timeout | undefined = undefined;

  constructor(server: Http1Server, request: RequestHead) {
    const { downstream } = server;
    this.#server = server;
    this.#request = request;
    this.exchange = new Exchange(downstream, request.isHttp10 ? "HTTP/1.0" : "HTTP/1.1");
    this.exchange.request = request;
    if (request.bodyLength === 0) this.exchange.requestReadAt = this.exchange.startedAt;
    else this.#requestBody = new RequestBody(request.bodyLength, downstream.path.limits.maxHeadBytes);
  }

  get requestDone(): boolean {
    return this.#requestBody === undefined || this.#requestBody.framing.done;
  }

  start(): void {
    const refusal = this.#server.downstream.router.route(this.exchange);
    if (refusal) return this.refuse(refusal);
    this.#server.bound ||= this.#request.bindsConnection;
    this.#attempt(false);
  }

  requestData(buffer: Buffer, start: number, end: number): number {
    const body = this.#requestBody!;
    let at: number;
    try {
      at = body.framing.forward(buffer, start, end, body);
    } catch (error) {
      this.refuse(badRequest(error));
      return end;
    }
    this.exchange.bytesReceived = body.framing.bytes;
    if (!body.framing.done) {
      if (body.full) this.#server.channel.pause();
      return at;
    }
    this.exchange.requestReadAt = performance.now();
    if (this.#responseBody?.done) this.#complete();
    else if (this.#link && !this.#responseBody) this.#limitAttempt();
    return at;
  }

  /** The client may be waiting for the answer, or may have left. Only the app can say what to make of it. */
  clientEnded(): void {
    if (this.#responseBody?.done) return this.#complete();
    this.#link?.channel.end();
    if (this.#link && !this.#responseBody && !this.#timer) this.#limitAttempt();
  }

  clientDrained(): void {
    this.#link?.channel.resume();
  }

  clientGone(error: Error | undefined): void {
    if (this.exchange.endedAt === 0) clientLeft(this.exchange, error);
    if (this.#link) this.#link.endpoint.cluster.counters.closedLocallyWithRequest++;
    this.#dropLink();
    finishExchange(this.exchange);
  }

  /** Ends the call: with an answer if none has begun, else by cutting that one short. */
  refuse(refusal: Refusal): void {
    const { exchange } = this;
    const server = this.#server;
    this.#dropLink();
    exchange.refuse(refusal);
    if (this.#responseBody) {
      finishExchange(exchange);
      server.detach();
      server.channel.reset();
      return;
    }
    const reusable = this.requestDone && !this.#request.mayTunnel;
    const agreed = reusable && this.#request.keepsAlive(true) && !this.#request.isHttp10;
    let lines = (agreed ? "" : CLOSE) + this.#planConnection(agreed, reusable);
    if (server.hopAware && refusal.code === "connect_failed") {
      lines += hopLine("unreachable");
      this.#keepClient = false;
    }
    const withBody = this.#request.method !== "HEAD";
    server.channel.writeText(localAnswer(refusal, lines, withBody));
    exchange.status = refusal.status;
    exchange.bytesSent = withBody ? refusal.body.length : 0;
    finishExchange(exchange);
    server.callEnded(this.#keepClient);
  }

  attach(link: Link): void {
    const { channel } = link;
    const server = this.#server;
    this.#link = link;
    this.exchange.upstream = link;
    this.#reader = new HeadReader("response");
    this.#heard = false;
    if (++link.requests === 1 && !link.session) IdleLinks.of(link.endpoint).unanswered++;
    channel.sink = this;
    channel.resume();
    channel.writeText(forwardedRequest(this.#request, server.downstream, link));
    this.#requestBody?.sendTo(channel);
    if (server.channel.peerEnded) channel.end();
    if (this.requestDone) this.#limitAttempt();
    else server.channel.resume();
  }

  dialFailed(refusal: Refusal): void {
    this.#failed("connect", refusal);
  }

  onData(buffer: Buffer, start: number, end: number): void {
    const link = this.#link!;
    const client = this.#server.channel;
    this.#markHeard(link);
    let at = start;
    try {
      while (!this.#responseBody) {
        at = this.#readHead(buffer, at, end);
        if (this.#link !== link) return;
        if (at === end) break;
      }
      if (this.#responseBody && at < end) at = this.#responseBody.forward(buffer, at, end, client);
    } catch (error) {
      return this.refuse(badResponse(error, link.endpoint.description));
    }
    // Bytes after the answer belong to no request.
    if (at < end) this.#keepLink = false;
    if (this.#responseBody) this.exchange.bytesSent = this.#responseBody.bytes;
    if (this.#responseBody?.done) this.#responseEnded();
    else if (client.full) link.channel.pause();
  }

  onDrain(): void {
    if (!this.requestDone) this.#server.channel.resume();
  }

  onEnd(): void {
    this.onClose(undefined);
  }

  onClose(error: Error | undefined): void {
    const link = this.#link!;
    const body = this.#responseBody;
    const clientEnded = this.#server.channel.peerEnded;
    if (!body && !clientEnded) {
      return this.#failed(this.#heard ? "reset" : failureOf(link, error), lossOf(link, error));
    }
    if (body && !body.done && error) return this.refuse(lossOf(link, error));
    // The client sees what it would have seen without us: the connection ends here.
    if (!body) this.exchange.addFlag("DC");
    else if (!body.done && !this.#untilClose) this.exchange.refuse(lossOf(link, error));
    this.#keepClient = false;
    this.#keepLink = false;
    this.#complete();
  }

  #attempt(fresh: boolean): void {
    const endpoint = beginAttempt(this.exchange);
    if (endpoint instanceof Refusal) this.refuse(endpoint);
    else acquire(this.exchange, this, fresh);
  }

  #limitAttempt(): void {
    const limitMs = this.exchange.retry?.perTryTimeoutMs;
    if (limitMs) this.#timer = setTimeout(() => this.#failed("timeout", perTryTimeout(this.exchange)), limitMs);
    else if (this.#server.channel.peerEnded) {
      const reason = `the client ended its side, and no answer came in the next ${ABANDONED_MS} ms`;
      this.#timer = setTimeout(() => this.refuse(new Refusal("upstream_timeout", reason)), ABANDONED_MS);
    }
  }

  get #replayable(): boolean {
    return this.#requestBody?.replayable ?? true;
  }

  #failed(failure: Failure, refusal: Refusal): void {
    const wait = attemptFailed(this.exchange, failure, this.#replayable);
    if (wait === undefined) this.refuse(refusal);
    else this.#tryAgain(wait, failure === "stale");
  }

  #tryAgain(waitMs: number, fresh: boolean): void {
    this.#dropLink();
    if (waitMs === 0) this.#attempt(fresh);
    else this.#timer = setTimeout(() => this.#attempt(fresh), waitMs);
  }

  #readHead(buffer: Buffer, start: number, end: number): number {
    const reader = this.#reader!;
    const at = reader.read(buffer, start, end, this.#server.downstream.path.limits.maxHeadBytes);
    if (reader.text === undefined) return at;
    const response = new ResponseHead(reader.text, reader.fields);
    reader.text = undefined;
    const { status } = response;
    if (status === 101 || (status >= 200 && status < 300 && this.#opensTunnel(response))) {
      this.#link!.channel.unread(buffer, at, end);
      this.#switchProtocols(response);
    } else if (status < 200) {
      this.#server.channel.writeText(forwardedResponse(response, ""));
    } else {
      this.#answered(response);
    }
    return at;
  }

  /**
   * A handler that takes any method answers CONNECT with 200 too, and then reads more requests. It has to give that
   * answer a length, which a tunnel's must not have (RFC 9110 §9.3.6). Real proxies do break that rule, so it is held
   * against them only where a tunnel would get round HTTP rules.
   */
  #opensTunnel(response: ResponseHead): boolean {
    if (this.#request.method !== "CONNECT") return false;
    return response.bodyLength("CONNECT") === UNTIL_CLOSE || !this.exchange.downstream.router.inspectsRequests;
  }

  #answered(response: ResponseHead): void {
    const { exchange } = this;
    const request = this.#request;
    const length = response.bodyLength(request.method);
    const hop = this.#link!.session && response.hop;
    const wait =
      hop === "unsent" || hop === "unreachable"
        ? attemptFailed(exchange, hop === "unsent" ? "unsent" : "connect", this.#replayable)
        : attemptAnswered(exchange, response.status, undefined, this.#replayable);
    if (wait !== undefined) return this.#tryAgain(wait, false);

    this.#stopTimer();
    this.#requestBody?.forget();
    this.#untilClose = length === UNTIL_CLOSE;
    const serverKeeps = !this.#untilClose && response.keepsAlive(!request.isHttp10);
    const agreed = serverKeeps && request.keepsAlive(true);
    const spared = serverKeeps && sparesConnection(request, this.#link!);
    this.#keepLink = hop ? hop === "keep" : agreed || spared;
    const lines = (spared ? CLOSE : "") + this.#planConnection(agreed, !this.#untilClose && this.requestDone);
    this.#responseBody = new Body(length, false, this.#server.downstream.path.limits.maxHeadBytes);
    exchange.response = response;
    exchange.status = response.status;
    this.#server.channel.writeText(forwardedResponse(response, lines));
  }

  /** Decides whether the client's connection is kept, given whether the heads `agreed` to, and returns what to add. */
  #planConnection(agreed: boolean, reusable: boolean): string {
    const { hopAware, downstream } = this.#server;
    this.#keepClient = !downstream.retiring && (agreed || (hopAware && reusable));
    if (this.#keepClient === agreed) return "";
    if (hopAware) return hopLine(this.#keepClient ? "keep" : "close");
    return CLOSE;
  }

  #switchProtocols(response: ResponseHead): void {
    const { exchange } = this;
    const { direction, router } = exchange.downstream;
    const link = this.#link!;
    const hides = hidesRequests(this.#request);
    const settings = hides && direction === "inbound" ? offeredSettings(this.#request) : undefined;
    const offerDropped = hides && !settings && (direction === "inbound" || router.inspectsRequests);
    if (!this.#request.mayTunnel || (offerDropped && response.status === 101)) {
      throw new MalformedError("it switches protocols, which the request did not offer");
    }
    const toHttp2 = settings && response.status === 101;
    if (toHttp2 && !this.requestDone) throw new MalformedError("it switches to HTTP/2 before the request has ended");
    this.#stopTimer();
    this.#link = undefined;
    this.#server.channel.writeText(forwardedResponse(response, ""));
    this.#server.detach();
    if (toHttp2) return serveUpgraded(exchange, link, settings);
    attemptAnswered(exchange, response.status, undefined, false);
    exchange.response = response;
    exchange.status = response.status;
    new Tunnel(exchange, link, hides && response.status === 101);
    // A handler that answers every method with 200 has opened no tunnel, and reads what follows as requests.
    if (response.status !== 101 && direction === "inbound") guardIdentity(this.#server.channel);
  }

  /** An early answer leaves the upload running: the app may still be reading it. */
  #responseEnded(): void {
    this.exchange.responseTrailers = this.#responseBody!.trailers;
    if (this.requestDone || this.#server.channel.peerEnded) this.#complete();
  }

  #complete(): void {
    const link = this.#link!;
    const server = this.#server;
    const whole = this.requestDone;
    this.#link = undefined;
    this.#stopTimer();
    this.#markHeard(link);
    finishExchange(this.exchange);
    server.callEnded(this.#keepClient && whole, whole && this.#request.onlyCloses);
    if (!this.#keepLink || !whole) link.channel.close();
    else if (server.bound) server.downstream.keepSpare(link);
    else IdleLinks.of(link.endpoint).put(link, this.exchange.endedAt, sparesConnection(this.#request, link));
  }

  #dropLink(): void {
    this.#stopTimer();
    const link = this.#link;
    if (!link) return;
    this.#link = undefined;
    this.#markHeard(link);
    this.#requestBody?.detach();
    link.channel.reset();
  }

  #markHeard(link: Link): void {
    if (this.#heard) return;
    this.#heard = true;
    if (link.requests === 1 && !link.session) IdleLinks.of(link.endpoint).unanswered--;
  }

  #stopTimer(): void {
    if (!this.#timer) return;
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }
}
