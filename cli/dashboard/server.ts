// Serves the page and its one document, read-only and on loopback.
import { readFileSync } from "node:fs";
import fastify, { type FastifyInstance } from "fastify";
import type { Snapshot } from "./snapshot.ts";

/** However many pages are open, the proxies are scraped no more often than this; with none open, never. */
const SNAPSHOT_LIFE_MS = 1500;

const ASSETS = {
  "index.html": "text/html",
  "style.css": "text/css",
  "main.js": "text/javascript",
  "graph.js": "text/javascript",
  "view.js": "text/javascript",
};

// The compiler copies no assets, so they are read from beside the source, which the package includes.
const PAGE = new URL(import.meta.url.endsWith(".ts") ? "page/" : "../../../cli/dashboard/page/", import.meta.url);

export function dashboardServer(takeSnapshot: () => Promise<Snapshot>): FastifyInstance {
  const server = fastify({ forceCloseConnections: true });
  server.addHook("onRequest", async (request, reply) => {
    reply.headers({
      "content-security-policy": "default-src 'self'; img-src data:; base-uri 'none'; frame-ancestors 'none'",
      "x-content-type-options": "nosniff",
      "cache-control": "no-store",
    });
    // A web site could otherwise read the mesh by pointing a name of its own at 127.0.0.1.
    if (!/^(localhost|127\.0\.0\.1|\[::1\])(:\d+)?$/i.test(request.headers.host ?? "")) {
      return reply.code(403).send("postern: open the dashboard as localhost or 127.0.0.1\n");
    }
  });

  for (const [file, type] of Object.entries(ASSETS)) {
    const content = readFileSync(new URL(file, PAGE));
    server.get(file === "index.html" ? "/" : `/${file}`, (_, reply) =>
      reply.type(`${type}; charset=utf-8`).send(content),
    );
  }

  let snapshot: Promise<Snapshot> | undefined;
  server.get("/snapshot.json", () => {
    snapshot ??= takeSnapshot().finally(() => {
      setTimeout(() => {
        snapshot = undefined;
      }, SNAPSHOT_LIFE_MS).unref();
    });
    return snapshot;
  });
  return server;
}
