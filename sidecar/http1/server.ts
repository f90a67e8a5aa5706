// The client's side of an HTTP/1 connection: reads one request after another, and starts a call for each.
import type { Downstream, Handler } from "../exchange/downstream.ts";
import { Exchange } from "../exchange/exchange.ts";
import { Refusal } from "../exchange/refusal.ts";
import type { Channel, ChannelSink } from "../net/channel.ts";
import { finishExchange } from "../upstream/attempts.ts";
import { badRequest, localAnswer } from "./answers.ts";
import { Call } from "./call.ts";
import { HeadReader, NotHttpError } from "./head-reader.ts";
import { RequestHead } from "./heads.ts";
import { hopLine } from "./hop.ts";

/** Room for what sidecars add, so that a head which passes the first of them passes the second. */
const HOP_ALLOWANCE = 64;

export class Http1Server implements ChannelSink, Handler {
  readonly downstream: Downstream;
  readonly channel: Channel;
  /** The client is a sidecar that understands the hop header. */
  hopAware = false;
  /** The client has logged in on its upstream connection, so nobody else may have that one. */
  bound = false;

  readonly #reader = new HeadReader("request");
  #call: Call | undefined = undefined;
  #served = false;
  #closed = false;
  #headTimer: NodeJS.Timeout | undefined = undefined;

  constructor(downstream: Downstream) {
    this.downstream = downstream;
    this.channel = downstream.channel;
    this.channel.sink = this;
    downstream.handleWith(this);
  }

  onData(buffer: Buffer, start: number, end: number): void {
    let at = start;
    while (at < end && !this.#closed) {
      const call = this.#call;
      // A pipelined request waits its turn, and so does one whose client is not reading the answers.
      if (call ? call.requestDone : this.channel.full) return this.channel.unread(buffer, at, end);
      at = call ? call.requestData(buffer, at, end) : this.#readHead(buffer, at, end);
    }
  }

  onEnd(): void {
    if (this.#call) this.#call.clientEnded();
    else if (this.#reader.started) this.#refuseHead(new Refusal("bad_request", "the request ended inside its head"));
    else this.close();
  }

  onDrain(): void {
    if (this.#call) this.#call.clientDrained();
    else this.channel.resume();
  }

  onClose(error: Error | undefined): void {
    this.#stop();
    this.#call?.clientGone(error);
  }

  /** A new connection's first request is on its way, and is answered first. */
  retire(): void {
    if (!this.#call && this.#served && !this.#reader.started) this.#closeIdle();
  }

  recheck(): void {
    const refusal = this.#call && this.downstream.router.recheck(this.#call.exchange);
    if (refusal) this.#call?.refuse(refusal);
  }

  /** `clientDone`: it has sent a whole request, and said that it is its last. */
  callEnded(keep: boolean, clientDone = false): void {
    this.#call = undefined;
    if (!keep || this.channel.peerEnded) this.close(clientDone);
    else if (this.downstream.retiring) this.#closeIdle();
    else this.channel.resume();
  }

  /** The connection has been handed to a tunnel, or reset. */
  detach(): void {
    this.#call = undefined;
    this.#stop();
  }

  close(clientDone = false): void {
    this.detach();
    this.channel.close(clientDone);
  }

  #readHead(buffer: Buffer, start: number, end: number): number {
    const reader = this.#reader;
    const { limits } = this.downstream.path;
    let at: number;
    let request: RequestHead;
    try {
      at = reader.read(buffer, start, end, limits.maxHeadBytes + (this.downstream.session ? HOP_ALLOWANCE : 0));
      if (reader.text === undefined) {
        if (reader.started) this.#headTimer ??= setTimeout(() => this.#headStalled(), limits.headTimeoutMs);
        return at;
      }
      request = new RequestHead(reader.text, reader.fields);
      reader.text = undefined;
    } catch (error) {
      if (error instanceof NotHttpError && !this.#served) {
        this.downstream.report(badRequest(error));
        this.close();
      } else this.#refuseHead(badRequest(error));
      return end;
    }
    this.#stopHeadTimer();
    this.#served = true;
    if (request.hop !== undefined && this.downstream.session) this.hopAware = true;
    const call = new Call(this, request);
    this.#call = call;
    // What has come of the body is checked first, so that a request with bad framing is not begun upstream.
    if (at < end && !call.requestDone) at = call.requestData(buffer, at, end);
    if (this.#call === call) call.start();
    return at;
  }

  #headStalled(): void {
    const { headTimeoutMs } = this.downstream.path.limits;
    this.#refuseHead(new Refusal("head_timeout", `the request's head did not arrive within ${headTimeoutMs} ms`));
  }

  #refuseHead(refusal: Refusal): void {
    const exchange = new Exchange(this.downstream, "HTTP/1.1");
    exchange.refuse(refusal);
    exchange.status = refusal.status;
    exchange.bytesSent = refusal.body.length;
    this.channel.writeText(localAnswer(refusal, "connection: close\r\n", true));
    finishExchange(exchange);
    this.close();
  }

  /** A request may be crossing our close. Telling the sidecar that it went unread lets it send that one elsewhere. */
  #closeIdle(): void {
    if (this.hopAware) {
      const farewell = new Refusal("draining", "the receiving sidecar was closing this connection; try again");
      this.channel.writeText(localAnswer(farewell, hopLine("unsent"), true));
    }
    this.close();
  }

  #stop(): void {
    this.#closed = true;
    this.#stopHeadTimer();
  }

  #stopHeadTimer(): void {
    if (!this.#headTimer) return;
    clearTimeout(this.#headTimer);
    this.#headTimer = undefined;
  }
}
