// One connection to an endpoint, and how it is made.
import { TlsError } from "../../shared/tls/errors.ts";
import { Refusal } from "../exchange/refusal.ts";
import type { MeshSession } from "../identity/peer.ts";
import { Channel, type ChannelOwner, IGNORE } from "../net/channel.ts";
import type { Endpoint } from "./endpoint.ts";

const CONNECT_TIMEOUT_MS = 5000;

export class Link implements ChannelOwner {
  readonly endpoint: Endpoint;
  readonly channel: Channel;
  /** Present when the endpoint has a sidecar. */
  session: MeshSession | undefined = undefined;
  /** Its user counts these. */
  requests = 0;
  /** It takes no new request: its endpoint has gone, or its certificates are due to. */
  retired = false;
  /** Whoever pools it, and will close it once it is retired and idle. */
  keeper: { linkRetired(): void } | undefined = undefined;

  /** Calls back once, and never from inside this call. The link's channel then needs a sink at once. */
  static dial(endpoint: Endpoint, done: (result: Link | Refusal) => void): void {
    new Link(endpoint, done);
  }

  private constructor(endpoint: Endpoint, done: (result: Link | Refusal) => void) {
    const { cluster, account } = endpoint;
    const { identity, observer, links } = cluster.dialer;
    const timeoutMs = cluster.limits?.connectTimeoutMs ?? CONNECT_TIMEOUT_MS;
    const fail = (error: Error | undefined): void => {
      clearTimeout(timer);
      channel.destroy();
      cluster.counters.connectFailures++;
      if (channel.tls) observer.handshake("outbound", undefined, causeOf(error));
      done(dialRefusal(endpoint, channel.tls !== undefined, error?.message ?? "it closed the connection"));
    };
    const succeed = (): void => {
      clearTimeout(timer);
      channel.sink = IGNORE;
      if (channel.tls) {
        this.session = identity.sessionOf(channel.tls);
        const { group, resumed } = channel.tls.state!;
        observer.handshake("outbound", group, resumed ? "resumed" : "full");
        const standing = identity.standing(this.session);
        if (standing.verdict === "cut") return fail(new Refusal("peer_revoked", standing.reason));
        this.retired ||= standing.verdict === "retire";
      }
      done(this);
    };
    const timer = setTimeout(() => {
      cluster.counters.connectTimeouts++;
      fail(new Error(`no answer in ${timeoutMs} ms; a NetworkPolicy or firewall may be dropping the connection`));
    }, timeoutMs);
    const channel = Channel.connect(endpoint.dialOptions, () => {
      if (account === undefined) return succeed();
      if (!identity.ready) return fail(new Error("this sidecar has no valid certificate; check the controller"));
      const peer = { serverName: cluster.serverName, account, address: endpoint.address };
      channel.startTls((callbacks) => identity.connect(peer, callbacks), succeed);
    });
    channel.sink = { ...IGNORE, onEnd: () => fail(undefined), onClose: fail };
    channel.owner = this;
    channel.meter = cluster.counters;
    this.endpoint = endpoint;
    this.channel = channel;
    links.add(this);
    endpoint.links.add(this);
    cluster.connectionOpened();
  }

  /** Whether it may carry another request. */
  get usable(): boolean {
    const most = this.endpoint.cluster.limits?.maxRequestsPerConnection;
    return !this.retired && !this.channel.unwritable && !(most && this.requests >= most);
  }

  retire(): void {
    if (this.retired) return;
    this.retired = true;
    this.keeper?.linkRetired();
  }

  channelGone(): void {
    const { cluster, links } = this.endpoint;
    links.delete(this);
    cluster.dialer.links.delete(this);
    cluster.connectionClosed();
  }
}

export function causeOf(error: Error | undefined): string {
  return error instanceof TlsError ? error.code : "closed";
}

function dialRefusal(endpoint: Endpoint, inTls: boolean, cause: string): Refusal {
  if (inTls) return new Refusal("upstream_tls_failed", `mutual TLS with ${endpoint.description} failed: ${cause}`);
  const fix = endpoint.cluster.isApp ? "; check that the app is running and listens on that address" : "";
  return new Refusal("connect_failed", `could not connect to ${endpoint.description}: ${cause}${fix}`);
}
