// The admin routes. They only read, and show no key or token.
import type { Server } from "node:http";
import { messageOf } from "../../shared/log.ts";
import type { Address } from "../net/address.ts";
import { listen } from "../net/listen.ts";
import { http } from "../net/node-http.ts";

export interface Page {
  status?: number;
  type: string;
  body: string | Buffer;
}

export type Routes = ReadonlyMap<string, () => Page | Promise<Page>>;

const MAX_CONNECTIONS = 256;
const REQUEST_TIMEOUT_MS = 10_000;

export async function serveAdmin(address: Address, routes: Routes): Promise<Server> {
  const server = http.createServer({ requestTimeout: REQUEST_TIMEOUT_MS }, async (request, response) => {
    const { status = 200, type, body } = await answer(routes, request.method, request.url?.split("?", 1)[0]);
    response.writeHead(status, { "content-type": type, "x-content-type-options": "nosniff" }).end(body);
  });
  server.maxConnections = MAX_CONNECTIONS;
  await listen(server, address);
  return server;
}

export function text(body: string, status = 200): Page {
  return { status, type: "text/plain; charset=utf-8", body: `${body}\n` };
}

export function json(value: unknown): Page {
  return { type: "application/json", body: `${JSON.stringify(value, undefined, 2)}\n` };
}

async function answer(routes: Routes, method: string | undefined, path = ""): Promise<Page> {
  const route = routes.get(path);
  if (!route) return text(`the routes here are ${[...routes.keys()].join(", ")}`, 404);
  if (method !== "GET" && method !== "HEAD") return text("only GET and HEAD are served", 405);
  try {
    return await route();
  } catch (error) {
    return text(messageOf(error), 500);
  }
}
