// postern-mesh/tls/node: the engine behind the shape of node:tls.
import net from "node:net";
import type { Duplex } from "node:stream";
import { checkHost } from "../../pki/names.ts";
import type { Usage } from "../../pki/trust.ts";
import { createClient } from "../client.ts";
import { checkClientOptions, checkServerOptions } from "../options.ts";
import { TicketKeys } from "../resumption/ticket-keys.ts";
import { createServer as createServerConnection } from "../server.ts";
import type { ClientOptions, CommonOptions, Peer, ServerOptions } from "../types.ts";
import { engineOptions, type SocketOptions } from "./options.ts";
import { TlsSocket } from "./socket.ts";

export { nativeProvider } from "../../crypto/native.ts";
export { TlsError } from "../errors.ts";
export { TlsSocket };

export interface ConnectOptions extends SocketOptions, Omit<Partial<net.TcpNetConnectOpts>, "onread"> {
  path?: string | null;
  /** Runs over this stream instead of dialling. */
  socket?: Duplex;
  /** `host` by default. */
  servername?: string;
  /** The engine's own options. They win over the others. */
  tls?: Partial<ClientOptions>;
}

export interface TlsServerOptions extends SocketOptions, Omit<net.ServerOpts, "pauseOnConnect"> {
  requestCert?: boolean;
  /** Shares ticket keys between servers: 32 random bytes or more. */
  ticketKeys?: Uint8Array;
  /** The engine's own options. They win over the others. */
  tls?: Partial<ServerOptions>;
}

/** The socket emits `secureConnect` when the handshake is over. Writes made before that wait for it. */
export function connect(options: ConnectOptions, listener?: () => void): TlsSocket;
export function connect(port: number, options?: ConnectOptions, listener?: () => void): TlsSocket;
export function connect(port: number, host: string, options?: ConnectOptions, listener?: () => void): TlsSocket;
export function connect(...args: (number | string | ConnectOptions | (() => void) | undefined)[]): TlsSocket {
  const options: ConnectOptions = { ...args.find((argument) => typeof argument === "object") };
  if (typeof args[0] === "number") options.port = args[0];
  if (typeof args[1] === "string") options.host = args[1];
  const listener = args.find((argument) => typeof argument === "function");

  const serverName = options.servername || options.host || "localhost";
  let engine: ClientOptions = { ...engineOptions(options), serverName, ...options.tls };
  if (options.rejectUnauthorized === false) {
    const checkName = (peer: Peer): void => (engine.identity ? undefined : checkHost(peer.leaf, engine.serverName!));
    engine = {
      ...engine,
      insecureSkipVerify: true,
      verifyPeer: noteVerdict(() => socket, engine, "server", checkName),
    };
  }
  // Before dialling, so that bad options leave no connection behind.
  checkClientOptions(engine);
  const transport = options.socket ?? net.connect({ noDelay: true, ...options } as net.NetConnectOpts);
  const socket: TlsSocket = new TlsSocket(transport, options, (callbacks) => createClient(engine, callbacks));
  socket.once("secure", () => socket.emit("secureConnect"));
  if (listener) socket.once("secureConnect", listener);
  socket.connection.start();
  return socket;
}

/** For `rejectUnauthorized: false`: verifies as usual, but only notes the result on the socket. */
function noteVerdict(
  socketOf: () => TlsSocket,
  options: CommonOptions,
  usage: Usage,
  checkName?: (peer: Peer) => void,
): CommonOptions["verifyPeer"] {
  return async (peer) => {
    let fault: Error | undefined;
    try {
      const chain = peer.chain.map(({ der }) => der);
      await options.roots!.verify(chain, { now: options.now?.() ?? Date.now(), usage });
      checkName?.(peer);
    } catch (error) {
      fault = error as Error;
    }
    const answer = await options.verifyPeer?.(peer);
    Object.assign(socketOf(), { authorized: !fault, authorizationError: fault });
    return answer;
  };
}

/** Emits `secureConnection` with each socket whose handshake succeeds, and `tlsClientError` for each that fails. */
export class TlsServer extends net.Server {
  #options: TlsServerOptions;
  #engine: ServerOptions;

  constructor(options: TlsServerOptions, listener?: (socket: TlsSocket) => void) {
    super({ noDelay: true, ...options, allowHalfOpen: true });
    this.#options = options;
    this.#engine = serverEngineOptions(options);
    this.on("connection", (transport) => this.#accept(transport));
    if (listener) this.on("secureConnection", listener);
  }

  /** Changes these options for new connections. Unless ticket keys were given, earlier sessions cannot be resumed. */
  setSecureContext(changes: TlsServerOptions): void {
    const options = { ...this.#options, ...changes };
    this.#engine = serverEngineOptions(options);
    this.#options = options;
  }

  #accept(transport: Duplex): void {
    let engine = this.#engine;
    if (engine.clientAuth === "request")
      engine = { ...engine, verifyPeer: noteVerdict(() => socket, engine, "client") };
    const socket: TlsSocket = new TlsSocket(transport, this.#options, (callbacks) =>
      createServerConnection(engine, callbacks),
    );
    const onHandshakeError = (error: Error): void => void this.emit("tlsClientError", error, socket);
    socket.on("error", onHandshakeError);
    socket.once("secure", () => {
      // As in node:tls, one client's fault does not bring down a server whose listener ignores errors.
      socket.off("error", onHandshakeError).on("error", () => {});
      this.emit("secureConnection", socket);
    });
  }
}

function serverEngineOptions(options: TlsServerOptions): ServerOptions {
  const common = engineOptions(options);
  const demand = options.rejectUnauthorized === false ? "request" : "require-and-verify";
  const engine: ServerOptions = {
    ...common,
    clientAuth: options.requestCert ? demand : "none",
    tickets: new TicketKeys(common.provider, options.ticketKeys && [options.ticketKeys]),
    ...options.tls,
  };
  checkServerOptions(engine);
  return engine;
}

export function createServer(options: TlsServerOptions, listener?: (socket: TlsSocket) => void): TlsServer {
  return new TlsServer(options, listener);
}
