// Answers the kubelet by running the probe that the injector recorded. Nothing of the caller's request reaches the
// app, and nothing but a status comes back, so these plaintext ports open no way round the proxy.
import { once } from "node:events";
import type { IncomingMessage, ServerResponse } from "node:http";
import { type Logger, messageOf } from "../../shared/log.ts";
import { type ProbeRoute, TCP_PROBE_HEADER } from "../../shared/protocol/pod.ts";
import { http } from "../net/node-http.ts";
import { runProbe } from "./run.ts";

const MAX_CONNECTIONS = 256;
const REQUEST_TIMEOUT_MS = 10_000;

/** Apps recognise the kubelet by this, to keep probes out of their logs. */
const KUBELET_AGENT = /^kube-(probe|lifecycle)\/[\w.+-]{1,32}$/;

function findRoute(routes: ProbeRoute[], request: IncomingMessage): ProbeRoute | undefined {
  if (request.method !== "GET") return undefined;
  const tcpPort = request.headers[TCP_PROBE_HEADER.toLowerCase()];
  return routes.find(
    ({ port, path, target }) =>
      port === request.socket.localPort &&
      path === request.url &&
      (target.type !== "tcp" || tcpPort === String(target.port)),
  );
}

async function answer(
  routes: ProbeRoute[],
  log: Logger,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  const reply = (status: number, text = "") => void response.writeHead(status, { connection: "close" }).end(text);
  const route = findRoute(routes, request);
  if (!route) return reply(404, "no such probe\n");

  const abort = new AbortController();
  const timer = setTimeout(() => abort.abort(), route.timeoutSeconds * 1000);
  response.on("close", () => abort.abort());
  const agent = request.headers["user-agent"] ?? "";
  try {
    const status = await runProbe(route.target, {
      // The address that the kubelet dialled: an app that listens on loopback alone fails here as it does unmeshed.
      host: (request.socket.localAddress ?? "").replace(/^::ffff:/, ""),
      userAgent: KUBELET_AGENT.test(agent) ? agent : "kube-probe/1",
      signal: abort.signal,
    });
    reply(status);
  } catch (error) {
    const reason = abort.signal.aborted ? "no answer in time" : messageOf(error);
    log.info("probe failed", { type: route.target.type, port: route.target.port, reason });
    reply(503, `${reason}\n`);
  } finally {
    clearTimeout(timer);
  }
}

/** `host` is for tests; a pod listens on every address of both families. */
export async function startProbes(routes: ProbeRoute[], log: Logger, host?: string): Promise<{ close(): void }> {
  const servers = [...new Set(routes.map((route) => route.port))].map((port) => {
    const limits = { requestTimeout: REQUEST_TIMEOUT_MS, connectionsCheckingInterval: REQUEST_TIMEOUT_MS };
    const server = http.createServer(limits, (request, response) => void answer(routes, log, request, response));
    server.maxConnections = MAX_CONNECTIONS;
    return server.listen({ port, host });
  });
  await Promise.all(servers.map((server) => once(server, "listening")));
  for (const server of servers)
    server.on("error", (error) => log.warn("probe listener failed", { error: error.message }));
  return {
    close() {
      for (const server of servers) server.close().closeAllConnections();
    },
  };
}
