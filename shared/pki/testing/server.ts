// A loopback server for standing in for a certificate authority.
import { once } from "node:events";
import http from "node:http";
import https from "node:https";
import type { AddressInfo } from "node:net";
import { buffer } from "node:stream/consumers";
import { onTestFinished } from "vitest";
import type { TestCertificate } from "./index.ts";

export interface Received {
  method: string;
  url: URL;
  headers: http.IncomingHttpHeaders;
  body: Buffer;
}

/** A body that is neither text nor bytes is sent as JSON. */
export type Reply = [status: number, body?: unknown, headers?: Record<string, string>];

/** Returns the server's URL. It stops when the test ends. */
export async function serve(handle: (request: Received) => Reply | Promise<Reply>, tls?: TestCertificate) {
  const server = tls ? https.createServer({ cert: tls.cert, key: tls.key }) : http.createServer();
  await once(server.listen(0, "127.0.0.1"), "listening");
  const origin = `${tls ? "https" : "http"}://127.0.0.1:${(server.address() as AddressInfo).port}`;
  server.on("request", async (request, response) => {
    const { method = "GET", headers } = request;
    const url = new URL(request.url!, origin);
    const [status, body = "", more] = await handle({ method, url, headers, body: await buffer(request) });
    if (typeof body === "string" || body instanceof Uint8Array) response.writeHead(status, more).end(body);
    else response.writeHead(status, { "content-type": "application/json", ...more }).end(JSON.stringify(body));
  });
  onTestFinished(() => {
    server.close();
    server.closeAllConnections();
  });
  return origin;
}
