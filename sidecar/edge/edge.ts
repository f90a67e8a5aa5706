// A connection's path through the edge: end TLS, find the app by the name asked for, and relay.
import type { AddressInfo, Server } from "node:net";
import { ACME_ALPN, type ChallengeResponder } from "../../shared/acme/responder.ts";
import { nativeProvider } from "../../shared/crypto/native.ts";
import { type LogFields, type Logger, messageOf } from "../../shared/log.ts";
import { quote } from "../../shared/pki/errors.ts";
import type { CertificateHooks } from "../../shared/pki/on-demand/hooks.ts";
import { DEFAULT_LIMITS, type ProxyLimits } from "../../shared/protocol/config.ts";
import { TlsError } from "../../shared/tls/errors.ts";
import { checkServerOptions } from "../../shared/tls/options.ts";
import { TicketKeys } from "../../shared/tls/resumption/ticket-keys.ts";
import { createServer } from "../../shared/tls/server.ts";
import type { ClientHelloInfo, ServerOptions } from "../../shared/tls/types.ts";
import { type Address, formatAddress, unmapped } from "../net/address.ts";
import { Channel, IGNORE } from "../net/channel.ts";
import { channelServer, listen } from "../net/listen.ts";
import { relay } from "../tcp/relay.ts";
import { plainServer } from "./http.ts";
import type { Routes } from "./routes.ts";

export interface EdgeOptions {
  listen: Address;
  routes: Routes;
  certificates: Pick<CertificateHooks, "getCertificate">;
  /** What the apps speak. Bytes are relayed as they come, so the edge cannot translate. */
  alpn: readonly string[];
  http?: { listen: Address; redirectPort: number | undefined } | undefined;
  challenges?: ChallengeResponder | undefined;
  /** Tells the app who the client is, in a PROXY protocol line (version 1). */
  proxyProtocol?: boolean | undefined;
  limits?: Partial<ProxyLimits> | undefined;
  log: Logger;
}

const CONNECT_TIMEOUT_MS = 10_000;
/** Finds clients that vanished, which on the internet is how many leave. */
const KEEP_ALIVE_MS = 60_000;
/** Anyone can cause a refusal, so their number in the log has a bound. */
const MAX_REFUSALS_LOGGED_A_SECOND = 20;

export class Edge {
  readonly #options: EdgeOptions;
  readonly #limits: ProxyLimits;
  readonly #tls: ServerOptions;
  readonly #servers: Server[] = [];
  readonly #clients = new Set<Channel>();
  readonly #owner = { channelGone: (channel: Channel): void => this.#forget(channel) };
  /** Oldest first. */
  readonly #handshakes = new Set<Channel>();
  #refusals = { second: 0, count: 0 };
  #onEmpty: (() => void) | undefined;

  constructor(options: EdgeOptions) {
    const { alpn, certificates, challenges, limits } = options;
    this.#options = options;
    this.#limits = { ...DEFAULT_LIMITS, ...limits };
    this.#tls = {
      provider: nativeProvider,
      tickets: new TicketKeys(nativeProvider),
      getOptions: (hello) => challenges?.getOptions(hello) ?? this.#checkName(hello),
      getCertificate: certificates.getCertificate,
      alpn,
    };
    checkServerOptions(this.#tls);
  }

  /** Resolves to the ports in use: that for TLS, then any for plain HTTP. */
  async start(): Promise<number[]> {
    const { http, routes, challenges } = this.#options;
    try {
      await this.#open(
        channelServer((client) => this.#accept(client)),
        this.#options.listen,
      );
      if (http)
        await this.#open(plainServer({ ...http, routes, handleChallenge: challenges?.handleHttp }), http.listen);
    } catch (error) {
      await this.close(0);
      throw error;
    }
    return this.#servers.map((server) => (server.address() as AddressInfo).port);
  }

  /** Stops listening, gives open connections this long to end, and cuts the rest. */
  async close(drainMs: number): Promise<void> {
    for (const server of this.#servers.splice(0)) server.close();
    if (this.#clients.size === 0) return;
    const { promise, resolve } = Promise.withResolvers<void>();
    const timer = setTimeout(resolve, drainMs);
    this.#onEmpty = resolve;
    await promise;
    clearTimeout(timer);
    for (const client of this.#clients) client.abort(new Error("the edge is stopping"));
  }

  async #open(server: Server, address: Address): Promise<void> {
    await listen(server, address);
    this.#servers.push(server.on("error", (error) => this.#refused("cannot accept", { error: error.message })));
  }

  #checkName({ serverName }: ClientHelloInfo): undefined {
    if (this.#options.routes.targetFor(serverName)) return;
    throw new TlsError("unknown_server_name", `${quote(serverName ?? "")} is not one of this edge's domains`);
  }

  #accept(client: Channel): void {
    const { maxConnections, maxPendingHandshakes, handshakeTimeoutMs } = this.#limits;
    const from = unmapped(client.socket.remoteAddress ?? "");
    if (this.#clients.size >= maxConnections) {
      this.#refused("too many connections", { from, open: this.#clients.size });
      client.reset();
      return;
    }
    if (this.#handshakes.size >= maxPendingHandshakes) {
      // Were the newcomer refused, a few idle sockets from anywhere would keep everyone out.
      const [oldest] = this.#handshakes;
      this.#refused("too many handshakes; cutting the oldest", { handshakes: this.#handshakes.size });
      oldest?.abort(new Error("it gave way to a newer one"));
    }
    this.#clients.add(client);
    client.owner = this.#owner;
    this.#handshakes.add(client);
    const timer = setTimeout(() => {
      client.abort(new Error(`no TLS handshake within ${handshakeTimeoutMs} ms`));
    }, handshakeTimeoutMs);
    const over = (): void => {
      clearTimeout(timer);
      this.#handshakes.delete(client);
      client.sink = IGNORE;
    };
    client.sink = {
      ...IGNORE,
      onEnd: () => client.abort(new Error("the client closed the connection in the handshake")),
      onClose: (error) => {
        over();
        // A connection that never sent a byte is a health check.
        if (client.socket.bytesRead > 0) this.#refused("handshake failed", { from, error: messageOf(error) });
      },
    };
    client.startTls(
      (callbacks) => createServer(this.#tls, callbacks),
      () => {
        over();
        // RFC 8737 §4: a challenge's connection carries no data.
        if (client.tls!.state!.alpn === ACME_ALPN) client.close();
        else this.#dial(client, from);
      },
    );
  }

  #dial(client: Channel, from: string): void {
    const { serverName } = client.tls!.state!;
    const target = this.#options.routes.targetFor(serverName)!;
    client.socket.setKeepAlive(true, KEEP_ALIVE_MS);
    client.pause();
    const timer = setTimeout(() => app.abort(new Error(`no answer in ${CONNECT_TIMEOUT_MS} ms`)), CONNECT_TIMEOUT_MS);
    const app = Channel.connect(target, () => {
      clearTimeout(timer);
      if (this.#options.proxyProtocol) app.writeText(proxyLine(client));
      relay(client, app, { carried() {}, over() {} });
    });
    client.sink = {
      ...IGNORE,
      onClose() {
        clearTimeout(timer);
        app.destroy();
      },
    };
    app.sink = {
      ...IGNORE,
      onClose: (error) => {
        clearTimeout(timer);
        client.reset();
        const cause = error?.message || (error as NodeJS.ErrnoException | undefined)?.code;
        this.#refused("cannot reach the app", { from, serverName, target: formatAddress(target), error: cause });
      },
    };
  }

  #forget(client: Channel): void {
    this.#clients.delete(client);
    if (this.#clients.size === 0) this.#onEmpty?.();
  }

  #refused(message: string, fields: LogFields): void {
    const second = Math.floor(Date.now() / 1000);
    const { second: last, count } = this.#refusals;
    const unlogged =
      second !== last && count > MAX_REFUSALS_LOGGED_A_SECOND ? count - MAX_REFUSALS_LOGGED_A_SECOND : undefined;
    this.#refusals = { second, count: second === last ? count + 1 : 1 };
    if (this.#refusals.count <= MAX_REFUSALS_LOGGED_A_SECOND) this.#options.log.warn(message, { ...fields, unlogged });
  }
}

function proxyLine({ socket }: Channel): string {
  const { remoteAddress, remotePort, localAddress, localPort } = socket;
  if (!remoteAddress || !localAddress) return "PROXY UNKNOWN\r\n";
  const [from, to] = [unmapped(remoteAddress), unmapped(localAddress)];
  return `PROXY ${from.includes(":") ? "TCP6" : "TCP4"} ${from} ${to} ${remotePort} ${localPort}\r\n`;
}
