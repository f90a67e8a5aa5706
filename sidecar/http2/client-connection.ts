import type { ProxyLimits } from "../../shared/protocol/config.ts";
import type { Link } from "../upstream/link.ts";
import { Connection, type HeaderBlock } from "./connection.ts";
import { type ConnectionError, ErrorCode, errorName, protocolError } from "./errors.ts";
import { MAX_STREAM_ID, PREFACE, Setting, type Settings } from "./frames.ts";
import { ResponseHead } from "./heads.ts";
import { Stream, type StreamListener } from "./stream.ts";

export interface ClientOwner {
  /** How many streams a connection may open before its server's SETTINGS come. Each connection corrects it. */
  expectedStreams: number;
  /** It may have room that it lacked, or have become idle or closed. */
  connectionChanged(connection: ClientConnection): void;
}

/**
 * Servers close a connection that resets many streams, some after 200. Ours carries the cancellations of many
 * clients, so it is replaced before they add up to that.
 */
const MAX_PLAIN_RESETS = 150;

/** Our end of a connection to another sidecar, or to the app. */
export class ClientConnection extends Connection {
  readonly link: Link;
  /** Whether the server's SETTINGS have come. */
  greeted = false;
  allowsExtendedConnect = false;
  /** It takes no new streams, and closes after its last. */
  retired = false;
  /** When its last stream was opened, by `performance.now()`. */
  usedAt: number = performance.now();
  #maxStreams: number;
  #resetsLeft: number;
  readonly #owner: ClientOwner;

  constructor(link: Link, limits: ProxyLimits, owner: ClientOwner) {
    super(link.channel, limits, false);
    this.link = link;
    this.#owner = owner;
    this.#maxStreams = Math.min(owner.expectedStreams, limits.maxConcurrentStreams);
    this.#resetsLeft = link.session ? limits.maxStreamResets / 2 : MAX_PLAIN_RESETS;
    link.keeper = { linkRetired: () => this.retire() };
    link.channel.write(PREFACE, 0, PREFACE.length);
    const settings: Settings = [[Setting.ENABLE_PUSH, 0]];
    if (link.session) {
      settings.push([Setting.POSTERN_HOP, 1]);
      this.watchPeer();
    }
    this.greet(settings);
    link.channel.resume();
  }

  get hasRoom(): boolean {
    return !this.retired && this.streams.size < this.#maxStreams && !this.channel.unwritable && !this.congested;
  }

  /** The caller must send the stream's head at once: ids have to reach the server in order. */
  open(listener: StreamListener): Stream {
    this.lastStreamId += this.lastStreamId === 0 ? 1 : 2;
    this.link.requests++;
    const stream = new Stream(this, this.lastStreamId, this.initialSendWindow);
    stream.listener = listener;
    this.streams.add(stream);
    if (this.lastStreamId === MAX_STREAM_ID || !this.link.usable) this.retired = true;
    return stream;
  }

  retire(): void {
    this.retired = true;
    if (this.idle && !this.closed) {
      this.writer.goAway(0, ErrorCode.NO_ERROR, "");
      this.shutDown({ kind: "lost", error: undefined });
    } else this.#owner.connectionChanged(this);
  }

  override sendReset(id: number, code: number): void {
    super.sendReset(id, code);
    this.link.endpoint.cluster.counters.resetsSent++;
    if (--this.#resetsLeft <= 0) this.retired = true;
  }

  override remove(stream: Stream): void {
    super.remove(stream);
    if (this.retired) this.retire();
    else this.#owner.connectionChanged(this);
  }

  override onSettings(settings: Settings): void {
    if (!this.greeted) this.#maxStreams = this.limits.maxConcurrentStreams;
    this.greeted = true;
    super.onSettings(settings);
    this.#owner.expectedStreams = Math.max(1, this.#maxStreams);
    // The pool would otherwise keep it, and dial another for each call.
    if (this.#maxStreams === 0) this.retire();
    else this.#owner.connectionChanged(this);
  }

  onGoAway(lastStreamId: number, code: number, debug: string): void {
    this.retired = true;
    if (code !== ErrorCode.NO_ERROR)
      this.farewell = new Error(`it sent GOAWAY ${errorName(code)} ${JSON.stringify(debug)}`);
    for (const stream of this.streams.values()) if (stream.id > lastStreamId) stream.close({ kind: "refused" });
    this.retire();
  }

  protected override applySetting(id: number, value: number): void {
    super.applySetting(id, value);
    if (id === Setting.MAX_CONCURRENT_STREAMS) this.#maxStreams = Math.min(value, this.limits.maxConcurrentStreams);
    else if (id === Setting.ENABLE_CONNECT_PROTOCOL) this.allowsExtendedConnect = value === 1;
    else if (id === Setting.ENABLE_PUSH && value === 1) throw protocolError("a server cannot enable push");
  }

  protected onHead(id: number, stream: Stream | undefined, block: HeaderBlock, endStream: boolean): void {
    if (stream === undefined) {
      this.find(id, "HEADERS");
      return;
    }
    const head = new ResponseHead(block.fields, block.byteLength);
    if (head.status < 200 && endStream) head.fault ??= "an interim response ends the stream";
    if (block.oversized) this.fail(stream, ErrorCode.CANCEL, this.tooLarge("the response's headers"), "oversized");
    else if (head.fault !== undefined) this.fail(stream, ErrorCode.PROTOCOL_ERROR, head.fault);
    else {
      stream.headReceived = head.status >= 200;
      stream.remoteEnded = endStream;
      stream.listener.onResponse(head, endStream);
      stream.closeIfDone();
    }
  }

  protected onConnectionError(error: ConnectionError): void {
    this.writer.goAway(0, error.code, error.message);
    this.shutDown({ kind: "malformed", reason: error.message });
  }

  protected onShutDown(): void {
    this.retired = true;
    this.#owner.connectionChanged(this);
  }
}
