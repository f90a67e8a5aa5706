// The edge's plain HTTP port. It answers by itself, and nothing that arrives here reaches an app.
import { createServer, type IncomingMessage, type Server, type ServerResponse } from "node:http";
import type { Routes } from "./routes.ts";

export interface HttpOptions {
  routes: Routes;
  /** The HTTPS port as clients see it. Undefined turns redirects off. */
  redirectPort: number | undefined;
  handleChallenge?: ((request: IncomingMessage, response: ServerResponse) => boolean) | undefined;
}

const TIMEOUT_MS = 10_000;
const MAX_CONNECTIONS = 4096;

export function plainServer({ routes, redirectPort, handleChallenge }: HttpOptions): Server {
  const limits = { headersTimeout: TIMEOUT_MS, requestTimeout: TIMEOUT_MS, connectionsCheckingInterval: TIMEOUT_MS };
  const server = createServer(limits, (request, response) => {
    if (handleChallenge?.(request, response)) return;
    const host = /^([\w.-]+|\[[\da-f:.]+\])(?::\d*)?$/i.exec(request.headers.host ?? "")?.[1];
    // Only to our own domains, or anyone could use the edge to redirect people elsewhere.
    if (redirectPort === undefined || !host || !routes.targetFor(host) || !request.url?.startsWith("/")) {
      response.writeHead(404, { "content-type": "text/plain" }).end("nothing is served here over plain HTTP\n");
      return;
    }
    const port = redirectPort === 443 ? "" : `:${redirectPort}`;
    // Unlike 301, 308 keeps the method and the body.
    response.writeHead(308, { location: `https://${host}${port}${request.url}`, "content-length": 0 }).end();
  });
  server.maxConnections = MAX_CONNECTIONS;
  return server.setTimeout(TIMEOUT_MS);
}
