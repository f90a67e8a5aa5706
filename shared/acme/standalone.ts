// Solvers with a listener of their own, open only while a challenge is.
import { once } from "node:events";
import { createServer as createHttpServer } from "node:http";
import type { Server, Socket } from "node:net";
import { createSecureContext, createServer as createTlsServer } from "node:tls";
import { messageOf } from "../log.ts";
import { PkiError } from "../pki/errors.ts";
import { forNode } from "../pki/on-demand/hooks.ts";
import type { ChallengeSolver } from "./challenge.ts";
import { ACME_ALPN, ChallengeResponder } from "./responder.ts";

export interface ListenAddress {
  /** Every address by default. */
  host?: string | undefined;
  port: number;
}

const MAX_CONNECTIONS = 256;
const IDLE_TIMEOUT_MS = 10_000;

export function standaloneHttp01(address: ListenAddress = { port: 80 }): ChallengeSolver {
  const responder = new ChallengeResponder();
  const server = createHttpServer((request, response) => {
    if (!responder.handleHttp(request, response)) response.writeHead(404).end();
  });
  return listening(responder.http01, server, address);
}

export function standaloneTlsAlpn01(address: ListenAddress = { port: 443 }): ChallengeSolver {
  const responder = new ChallengeResponder();
  const server = createTlsServer({
    ALPNProtocols: [ACME_ALPN],
    SNICallback(serverName, done) {
      responder.certificateFor(serverName).then((pair) => done(null, createSecureContext(forNode(pair))), done);
    },
  });
  server.on("secureConnection", (socket) => socket.on("error", () => {}).end());
  return listening(responder.tlsAlpn01, server, address);
}

function listening(solver: ChallengeSolver, server: Server, { host, port }: ListenAddress): ChallengeSolver {
  const sockets = new Set<Socket>();
  server.maxConnections = MAX_CONNECTIONS;
  server.on("connection", (socket) => {
    sockets.add(socket);
    socket.setTimeout(IDLE_TIMEOUT_MS, () => socket.destroy()).on("close", () => sockets.delete(socket));
  });
  let users = 0;
  let opened: Promise<unknown> | undefined;
  return {
    type: solver.type,
    async present(challenge, signal) {
      if (users++ === 0) opened = once(server.listen({ host, port }), "listening");
      await opened?.catch((error: unknown) => {
        throw new PkiError("ISSUER_MISCONFIGURED", `cannot listen for ${solver.type}: ${messageOf(error)}`);
      });
      await solver.present(challenge, signal);
    },
    async cleanUp(challenge, signal) {
      if (--users === 0) {
        server.close();
        for (const socket of sockets) socket.destroy();
      }
      await solver.cleanUp(challenge, signal);
    },
  };
}
