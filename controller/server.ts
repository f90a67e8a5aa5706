// Health and metrics.
import type { AddressInfo } from "node:net";
import { fastify } from "fastify";
import { Counter, Histogram, type Registry } from "prom-client";
import { messageOf } from "../shared/log.ts";
import { VERSION } from "../shared/version.ts";

const REQUEST_TIMEOUT_MS = 10_000;
const MAX_CONNECTIONS = 256;

export interface HealthServerOptions {
  host: string;
  port: number;
  registry: Registry;
  /** Why the controller cannot serve yet, or any longer. */
  whyNotReady(): string | undefined;
}

export async function startHealthServer({
  host,
  port,
  registry,
  whyNotReady,
}: HealthServerOptions): Promise<{ port: number; close(): Promise<void> }> {
  const shared = { labelNames: ["code", "method", "path"], registers: [registry] };
  const responses = new Counter({ name: "osm_http_response_total", help: "Answers of the health server", ...shared });
  const durations = new Histogram({ name: "osm_http_response_duration", help: "Seconds that they took", ...shared });

  const server = fastify({ requestTimeout: REQUEST_TIMEOUT_MS, forceCloseConnections: true });
  server.server.maxConnections = MAX_CONNECTIONS;
  server.addHook("onResponse", async (request, reply) => {
    const labels = { code: reply.statusCode, method: request.method, path: request.routeOptions.url ?? "other" };
    responses.inc(labels);
    durations.observe(labels, reply.elapsedTime / 1000);
  });
  server.get("/health/alive", async () => "alive\n");
  server.get("/health/ready", async (_, reply) => {
    const problem = whyNotReady();
    return reply.code(problem ? 503 : 200).send(`${problem ?? "ready"}\n`);
  });
  server.get("/version", async () => ({ version: VERSION }));
  server.get("/metrics", async (_, reply) => reply.type(registry.contentType).send(await registry.metrics()));

  try {
    await server.listen({ host, port });
  } catch (error) {
    throw new Error(`cannot serve health and metrics on ${host}:${port}: ${messageOf(error)}`);
  }
  return { port: (server.server.address() as AddressInfo).port, close: () => server.close() };
}
