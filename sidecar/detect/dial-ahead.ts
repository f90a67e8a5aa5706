// Connects upstream before the client has spoken, in case the server is one that speaks first.
import type { Downstream } from "../exchange/downstream.ts";
import { IGNORE } from "../net/channel.ts";
import type { Cluster } from "../upstream/cluster.ts";
import type { Endpoint } from "../upstream/endpoint.ts";
import { Link } from "../upstream/link.ts";
import { isHttp2Settings } from "./first-bytes.ts";

/** A server that has answered in HTTP has pooled connections to offer. It is dialled only for a silent client. */
const HTTP_SERVER_DELAY_MS = 50;
const MAX_DIALS = 3;

export class DialAhead {
  serverSpoke = false;
  readonly #downstream: Downstream;
  readonly #cluster: Cluster;
  readonly #failureWaitMs: number;
  readonly #stopWaiting: () => void;
  #dials = 0;
  #dialling = false;
  #cancelled = false;
  #proceed: (() => void) | undefined = undefined;
  #timer: NodeJS.Timeout | undefined = undefined;

  /** `stopWaiting` says that the client need not be waited for: the server has spoken, or cannot be reached. */
  constructor(downstream: Downstream, cluster: Cluster, failureWaitMs: number, stopWaiting: () => void) {
    this.#downstream = downstream;
    this.#cluster = cluster;
    this.#failureWaitMs = failureWaitMs;
    this.#stopWaiting = stopWaiting;
    if (cluster.speaksHttp) this.#timer = setTimeout(() => this.#dial(), HTTP_SERVER_DELAY_MS);
    else this.#dial();
  }

  /** The protocol is known. Calls back once the connection, if any, is the downstream's spare. */
  settle(proceed: () => void): void {
    clearTimeout(this.#timer);
    const { spare, channel } = this.#downstream;
    if (spare && !this.serverSpoke) this.#downstream.keepSpare(spare);
    if (!this.#dialling) return proceed();
    this.#proceed = proceed;
    channel.sink = { ...IGNORE, onClose: () => this.cancel() };
  }

  cancel(): void {
    clearTimeout(this.#timer);
    this.#cancelled = true;
  }

  #dial(avoid?: readonly Endpoint[]): void {
    const cluster = this.#cluster;
    const canDial = this.#dials++ < Math.min(MAX_DIALS, Math.max(1, cluster.endpoints.length));
    const endpoint = this.#downstream.router.onlyEndpoint ?? cluster.pick(performance.now(), avoid);
    if (!endpoint || !canDial || cluster.atConnectionLimit) {
      this.#timer = setTimeout(this.#stopWaiting, this.#failureWaitMs);
      return;
    }
    this.#dialling = true;
    Link.dial(endpoint, (result) => {
      this.#dialling = false;
      const link = result instanceof Link ? result : undefined;
      if (!link) endpoint.eject(performance.now());
      if (this.#cancelled || this.#downstream.channel.unwritable) return link?.channel.close();
      if (!this.#proceed) return link ? this.#listen(link) : this.#dial([...(avoid ?? []), endpoint]);
      if (link) this.#downstream.keepSpare(link);
      this.#proceed();
    });
  }

  #listen(link: Link): void {
    const spoke = (): void => {
      this.serverSpoke = true;
      this.#stopWaiting();
    };
    this.#downstream.spare = link;
    link.channel.sink = {
      onData(buffer, start, end) {
        link.channel.unread(buffer, start, end);
        // An HTTP/2 server speaks first too, but its client does not wait for that.
        if (!isHttp2Settings(buffer.subarray(start, end))) spoke();
      },
      onEnd: spoke,
      onClose: () => {
        this.#downstream.spare = undefined;
        this.#timer = setTimeout(this.#stopWaiting, this.#failureWaitMs);
      },
      onDrain() {},
    };
  }
}
