// postern-mesh/tls/node: the engine behind the shape of node:tls.
import { constants } from "node:crypto";
import net from "node:net";
import type { Duplex } from "node:stream";
import type { DetailedPeerCertificate } from "node:tls";
import { checkHost } from "../../pki/names.ts";
import { TrustBundle, type Usage } from "../../pki/trust.ts";
import { schemeFor, supportsCertificate } from "../certificates.ts";
import { createClient } from "../client.ts";
import { TlsError } from "../errors.ts";
import { checkClientOptions, checkServerOptions } from "../options.ts";
import { TicketKeys } from "../resumption/ticket-keys.ts";
import { createServer as createServerConnection } from "../server.ts";
import type { ClientOptions, CommonOptions, Peer, ServerOptions } from "../types.ts";
import { legacyChain } from "./legacy-certificate.ts";
import { engineOptions, type SocketOptions } from "./options.ts";
import { TlsSocket } from "./socket.ts";

export { nativeProvider } from "../../crypto/native.ts";
export { TlsError, TlsSocket };

export interface ConnectOptions extends SocketOptions, Omit<Partial<net.TcpNetConnectOpts>, "onread"> {
  path?: string | null;
  /** Runs over this stream instead of dialling. */
  socket?: Duplex;
  /** `host` by default. */
  servername?: string;
  /** Asked in place of the check of the name, once the chain is trusted. It refuses by returning an error. */
  checkServerIdentity?(host: string, certificate: DetailedPeerCertificate): Error | undefined;
  /** The engine's own options. They win over the others. */
  tls?: Partial<ClientOptions>;
}

export interface TlsServerOptions extends SocketOptions, Omit<net.ServerOpts, "pauseOnConnect"> {
  requestCert?: boolean;
  /** Shares ticket keys between servers: 32 random bytes or more. */
  ticketKeys?: Uint8Array;
  /** Only SSL_OP_NO_TICKET means anything here. */
  secureOptions?: number;
  /** The engine's own options. They win over the others. */
  tls?: Partial<ServerOptions>;
}

/** The socket emits `secureConnect` when the handshake is over. Writes made before that wait for it. */
export function connect(options: ConnectOptions, listener?: () => void): TlsSocket;
export function connect(portOrPath: number | string, options?: ConnectOptions, listener?: () => void): TlsSocket;
export function connect(port: number, host: string, options?: ConnectOptions, listener?: () => void): TlsSocket;
export function connect(...args: (number | string | ConnectOptions | (() => void) | undefined)[]): TlsSocket {
  const options: ConnectOptions = { ...args.find((argument) => typeof argument === "object") };
  const [first, second] = args;
  if (typeof first === "string" && !/^\d+$/.test(first)) options.path = first;
  else if (typeof first !== "object") options.port = Number(first);
  if (typeof second === "string") options.host = second;
  const listener = args.find((argument) => typeof argument === "function");

  const engine = clientEngineOptions(options, () => socket);
  // Before dialling, so that bad options leave no connection behind.
  checkClientOptions(engine);
  const transport = options.socket ?? net.connect({ noDelay: true, ...options } as net.NetConnectOpts);
  const socket: TlsSocket = new TlsSocket(transport, options, (callbacks) => createClient(engine, callbacks));
  socket.once("secure", () => socket.emit("secureConnect"));
  if (listener) socket.once("secureConnect", listener);
  socket.connection.start();
  return socket;
}

function clientEngineOptions(options: ConnectOptions, socketOf: () => TlsSocket): ClientOptions {
  const { checkServerIdentity, tls } = options;
  if (checkServerIdentity && tls?.identity) throw new TypeError("give checkServerIdentity or tls.identity, not both");
  const dialled = (options.socket as { _host?: string | null } | undefined)?._host;
  const serverName = options.servername || options.host || dialled || "localhost";
  const engine: ClientOptions = { ...engineOptions(options), serverName, ...tls };

  // Like node:tls, we show a certificate even to a server that names other authorities: it may pin keys.
  const { certificates = [] } = engine;
  engine.getCertificate ??= (request) =>
    certificates.find((each) => supportsCertificate(request, each).supported) ??
    certificates.find((each) => schemeFor(each, request.signatureSchemes));

  const checkName = (peer: Peer): void => {
    if (!checkServerIdentity) return checkHost(peer.leaf, engine.serverName!);
    const refusal = checkServerIdentity(engine.serverName!, legacyChain(peer));
    if (refusal) throw refusal;
  };
  if (options.rejectUnauthorized !== false) return checkServerIdentity ? { ...engine, identity: checkName } : engine;
  const verifyPeer = noteVerdict(socketOf, engine, "server", engine.identity ? undefined : checkName);
  return { ...engine, insecureSkipVerify: true, verifyPeer };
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
    // An unset `requestCert` or `ca` must not open the server to everyone.
    const given = Object.entries(changes).filter(([, value]) => value != null);
    const options = { ...this.#options, ...Object.fromEntries(given) };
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
      if (engine.clientAuth !== "none" && !socket.state!.peer) {
        socket.authorizationError = new TlsError("no_certificate", "the client sent no certificate");
      }
      this.emit("secureConnection", socket);
    });
  }
}

function serverEngineOptions(options: TlsServerOptions): ServerOptions {
  const common = engineOptions(options);
  const demand = options.rejectUnauthorized === false ? "request" : "require-and-verify";
  const resumes = !((options.secureOptions ?? 0) & constants.SSL_OP_NO_TICKET);
  const engine: ServerOptions = {
    ...common,
    acceptableCas: authoritiesOf(options.tls?.roots ?? common.roots),
    tickets: resumes ? new TicketKeys(common.provider, options.ticketKeys && [options.ticketKeys]) : undefined,
    ...options.tls,
    clientAuth: options.tls?.clientAuth ?? (options.requestCert ? demand : "none"),
  };
  checkServerOptions(engine);
  return engine;
}

/** Some clients refuse a long CertificateRequest, and without names they may send any certificate. */
const MAX_AUTHORITIES_BYTES = 16 * 1024;

function authoritiesOf(roots: CommonOptions["roots"]): Uint8Array[] {
  const names = roots instanceof TrustBundle ? roots.roots.map(({ subject }) => subject.der) : [];
  return names.reduce((sum, name) => sum + name.length, 0) <= MAX_AUTHORITIES_BYTES ? names : [];
}

export function createServer(options: TlsServerOptions, listener?: (socket: TlsSocket) => void): TlsServer {
  return new TlsServer(options, listener);
}
