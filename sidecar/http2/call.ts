// One HTTP/2 request and its answer: a client's stream, joined to the stream of the present attempt.
import type { Exchange } from "../exchange/exchange.ts";
import { Refusal } from "../exchange/refusal.ts";
import { clientLeft } from "../tcp/tunnel.ts";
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
import { grpcAnswer, grpcTrailers, httpAnswer } from "./answers.ts";
import type { ClientConnection } from "./client-connection.ts";
import { ErrorCode, errorName } from "./errors.ts";
import { FieldList, type RequestHead, type ResponseHead, type Trailers } from "./heads.ts";
import { Field, Role } from "./hpack/field.ts";
import { Pool, type PoolUser } from "./pool.ts";
import { RequestReplay } from "./request-replay.ts";
import type { Stream, StreamFailure, StreamListener } from "./stream.ts";

/** What a call needs to know of its client's connection. */
export interface Caller {
  /** The client is a sidecar, which can try another endpoint when it is told that the app saw nothing. */
  readonly hopAware: boolean;
  readonly clientCert: Field | undefined;
}

const UNREACHABLE = new Field("postern-hop", "unreachable");

export class Call implements StreamListener, PoolUser {
  readonly exchange: Exchange;
  readonly #caller: Caller;
  readonly #request: RequestHead;
  /** Absent when the head is the whole request. */
  readonly #body: RequestReplay | undefined;
  readonly #client: Stream;
  #upstream: Stream | undefined = undefined;
  /** The attempt began before its server had said how many streams it takes. */
  #guessedRoom = false;
  #upgraded = false;
  /** How much of the answer has been given to the client's stream. */
  #answer: "none" | "begun" | "whole" = "none";
  /** The wait before the next attempt, or the limit on this one. */
  #timer: NodeJS.Timeout | undefined = undefined;

  constructor(caller: Caller, client: Stream, request: RequestHead, exchange: Exchange) {
    this.exchange = exchange;
    this.#caller = caller;
    this.#client = client;
    this.#request = request;
    this.#body = client.remoteEnded ? undefined : new RequestReplay();
    client.listener = this;
    if (client.remoteEnded) exchange.requestReadAt ||= exchange.startedAt;
  }

  get needsSettings(): boolean {
    return this.#request.extendedConnect;
  }

  start(): void {
    const { direction, router } = this.exchange.downstream;
    const request = this.#request;
    if (direction === "inbound") request.remove(Role.CLIENT_CERT);
    const refusal = router.route(this.exchange);
    if (refusal) return this.refuse(refusal);
    const { clientCert } = this.#caller;
    if (clientCert) request.fields.push(clientCert);
    this.#attempt();
  }

  /** Takes over a request that went to the app in HTTP/1.1, and whose answer comes on a new connection's stream 1. */
  awaitUpgraded(connection: ClientConnection): void {
    this.#upgraded = true;
    this.#upstream = connection.open(this);
    this.#upstream.localEnded = true;
  }

  recheck(): void {
    const { exchange } = this;
    const refusal = exchange.refusal ? undefined : exchange.downstream.router.recheck(exchange);
    if (refusal) this.refuse(refusal);
  }

  /** Ends the call: with an answer if none has begun, else by cutting that one short. */
  refuse(refusal: Refusal): void {
    const client = this.#client;
    const answer = this.#answer;
    this.#answer = "whole";
    this.#dropAttempt(ErrorCode.CANCEL);
    this.#body?.forget();
    this.exchange.refuse(refusal);
    if (answer === "none") this.#answerLocally(refusal);
    else if (answer === "begun" && this.#request.isGrpc && this.exchange.status === 200) {
      const fields = grpcTrailers(refusal);
      this.exchange.responseTrailers = new FieldList(fields, 0);
      client.sendTrailers(fields);
    } else if (answer === "begun") return this.#resetClient(ErrorCode.INTERNAL_ERROR);
    client.stopReading();
  }

  attach(connection: ClientConnection): void {
    const { exchange } = this;
    if (this.needsSettings && !connection.allowsExtendedConnect) {
      const message = `${exchange.endpoint!.description} does not accept extended CONNECT; use HTTP/1.1 for WebSocket`;
      return this.refuse(new Refusal("bad_request", message, { status: 501 }));
    }
    const upstream = connection.open(this);
    connection.usedAt = exchange.attemptStartedAt;
    exchange.upstream = connection.link;
    this.#upstream = upstream;
    this.#guessedRoom = !connection.greeted;
    upstream.sendHeaders(this.#request.fields, this.#body === undefined);
    this.#body?.sendTo(upstream);
    if (this.#client.remoteEnded) this.#limitAttempt();
  }

  dialFailed(refusal: Refusal): void {
    this.#failed("connect", refusal);
  }

  onResponse(head: ResponseHead, endStream: boolean): void {
    const { exchange } = this;
    const client = this.#client;
    if (head.hop !== undefined) head.remove(Role.HOP);
    if (head.status < 200) {
      if (!client.connection.congested) client.sendHeaders(head.fields, false);
      return;
    }
    const wait =
      head.hop === UNREACHABLE.value && exchange.upstream!.session
        ? attemptFailed(exchange, "connect", this.#replayable)
        : attemptAnswered(exchange, head.status, head.grpcStatus, this.#replayable);
    if (wait !== undefined) return this.#tryAgain(wait);

    this.#stopTimer();
    this.#body?.forget();
    this.#answer = endStream ? "whole" : "begun";
    exchange.response = head;
    exchange.status = head.status;
    client.sendHeaders(head.fields, endStream);
  }

  onData(stream: Stream, bytes: Buffer, start: number, end: number, endStream: boolean): void {
    if (stream === this.#client) {
      if (endStream) this.#requestEnded();
      this.#body!.data(this.#upstream, bytes, start, end, endStream);
    } else {
      if (endStream) this.#answer = "whole";
      this.#client.sendData(bytes, start, end, endStream);
    }
  }

  onTrailers(stream: Stream, trailers: Trailers): void {
    if (stream === this.#client) {
      // Some servers merge trailers into the headers.
      if (this.exchange.downstream.direction === "inbound") trailers.remove(Role.CLIENT_CERT);
      this.#requestEnded();
      this.#body!.trailers(this.#upstream, trailers.fields);
    } else {
      this.#answer = "whole";
      this.exchange.responseTrailers = trailers;
      this.#client.sendTrailers(trailers.fields);
    }
  }

  /** Room is given back to one side only as the other takes the bytes, which is all the back-pressure there is. */
  onSent(stream: Stream): void {
    (stream === this.#client ? this.#upstream : this.#client)?.passedOn(stream.sent);
  }

  onClose(stream: Stream, failure: StreamFailure | undefined): void {
    if (stream !== this.#client) {
      this.#upstream = undefined;
      if (failure) this.#upstreamFailed(failure);
    } else if (failure) this.#clientFailed(failure);
    if (this.#client.closed && this.#upstream === undefined) this.#finish();
  }

  get #replayable(): boolean {
    return this.#body?.replayable ?? !this.#upgraded;
  }

  #attempt(): void {
    const endpoint = beginAttempt(this.exchange);
    if (endpoint instanceof Refusal) this.refuse(endpoint);
    else Pool.of(endpoint).acquire(this);
  }

  #requestEnded(): void {
    this.exchange.requestReadAt = performance.now();
    if (this.#upstream && this.#answer === "none") this.#limitAttempt();
  }

  #limitAttempt(): void {
    const limitMs = this.exchange.retry?.perTryTimeoutMs;
    if (limitMs) this.#timer = setTimeout(() => this.#failed("timeout", perTryTimeout(this.exchange)), limitMs);
  }

  #failed(failure: Failure, refusal: Refusal): void {
    const wait = this.#answer === "none" ? attemptFailed(this.exchange, failure, this.#replayable) : undefined;
    if (wait === undefined) this.refuse(refusal);
    else this.#tryAgain(wait);
  }

  #tryAgain(waitMs: number): void {
    this.#dropAttempt(ErrorCode.CANCEL);
    if (waitMs === 0) this.#attempt();
    else this.#timer = setTimeout(() => this.#attempt(), waitMs);
  }

  #upstreamFailed(failure: StreamFailure): void {
    // The answer is all here, and may still be waiting for the client's window. Only the upload is cut short.
    if (this.#answer === "whole") return this.#client.stopReading();
    const link = this.exchange.upstream!;
    if (failure.kind === "lost") this.#failed(failureOf(link, failure.error), lossOf(link, failure.error));
    else if (failure.kind === "refused") this.#upstreamReset(ErrorCode.REFUSED_STREAM, true);
    else if (failure.kind === "reset") {
      link.endpoint.cluster.counters.resetsReceived++;
      // When an app sheds load, the caller's sidecar tries again. To try here too would multiply the attempts.
      this.#upstreamReset(failure.code, this.#guessedRoom || !link.endpoint.cluster.isApp);
    } else {
      const message = `malformed HTTP/2 response from ${link.endpoint.description}: ${failure.reason}`;
      if (this.#answer === "none") attemptFailed(this.exchange, "reset", false);
      this.refuse(new Refusal("bad_response", message));
    }
  }

  /** Unless there is another attempt, the client gets the same code that it would have had directly. */
  #upstreamReset(code: number, mayRepeat: boolean): void {
    const { exchange } = this;
    if (this.#answer === "none") {
      const failure = code === ErrorCode.REFUSED_STREAM ? "unsent" : "reset";
      const wait = attemptFailed(exchange, failure, mayRepeat && this.#replayable);
      if (wait !== undefined) return this.#tryAgain(wait);
    }
    const message = `${exchange.endpoint!.description} reset the stream with ${errorName(code)}`;
    exchange.refuse(new Refusal("upstream_reset", message));
    this.#resetClient(code);
  }

  #clientFailed(failure: StreamFailure): void {
    const { exchange } = this;
    if (failure.kind === "malformed")
      exchange.refuse(new Refusal("bad_request", `malformed request: ${failure.reason}`));
    else if (failure.kind === "oversized") exchange.refuse(new Refusal("head_too_large", failure.reason));
    else if (failure.kind === "lost") clientLeft(exchange, failure.error);
    else exchange.addFlag("DR");
    this.#dropAttempt(failure.kind === "reset" ? failure.code : ErrorCode.CANCEL);
  }

  #answerLocally(refusal: Refusal): void {
    const { exchange } = this;
    const { isGrpc, method } = this.#request;
    const fields = isGrpc ? grpcAnswer(refusal) : httpAnswer(refusal);
    const withBody = !isGrpc && method !== "HEAD";
    exchange.response = new FieldList(fields, 0);
    exchange.status = isGrpc ? 200 : refusal.status;
    const unreachable = this.#caller.hopAware && refusal.code === "connect_failed";
    this.#client.sendHeaders(unreachable ? [...fields, UNREACHABLE] : fields, !withBody);
    if (withBody) this.#client.sendData(Buffer.from(refusal.body, "latin1"), 0, refusal.body.length, true);
  }

  #resetClient(code: number): void {
    this.#client.reset(code);
    this.#finish();
  }

  #dropAttempt(code: number): void {
    const upstream = this.#upstream;
    this.#upstream = undefined;
    this.#stopTimer();
    if (upstream) upstream.reset(code);
    else if (this.exchange.endpoint) Pool.of(this.exchange.endpoint).leave(this);
  }

  #stopTimer(): void {
    if (this.#timer === undefined) return;
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }

  #finish(): void {
    if (this.exchange.endedAt > 0) return;
    this.#stopTimer();
    this.exchange.bytesReceived += this.#client.received;
    this.exchange.bytesSent = this.#client.sent;
    finishExchange(this.exchange);
  }
}
