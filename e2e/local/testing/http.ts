// An app, a client and steady load, all on loopback.
import { once } from "node:events";
import {
  Agent,
  createServer,
  type IncomingHttpHeaders,
  type OutgoingHttpHeaders,
  type RequestListener,
  request,
} from "node:http";
import type { AddressInfo } from "node:net";
import { buffer } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { waitFor } from "./wait.ts";

export interface App {
  port: number;
  /** How many requests have reached it. */
  readonly requests: number;
  close(): Promise<void>;
}

/** Given a name, it answers every request with `{app, method, url, headers, body}` as JSON. */
export async function startApp(handler: RequestListener | string = "app"): Promise<App> {
  let requests = 0;
  const server = createServer(
    { maxHeaderSize: 1 << 20, keepAliveTimeout: 120_000 },
    typeof handler === "string" ? echo(handler) : handler,
  );
  server.on("request", () => requests++);
  await once(server.listen(0, "127.0.0.1"), "listening");
  return {
    port: (server.address() as AddressInfo).port,
    get requests() {
      return requests;
    },
    async close() {
      const closed = once(server.close(), "close");
      server.closeAllConnections();
      await closed;
    },
  };
}

function echo(app: string): RequestListener {
  return async (incoming, response) => {
    const { method, url, headers } = incoming;
    const body = await buffer(incoming).then(String, () => undefined);
    response.setHeader("content-type", "application/json").end(JSON.stringify({ app, method, url, headers, body }));
  };
}

export interface CallOptions {
  method?: string;
  /** Sent exactly as written. */
  path?: string;
  headers?: OutgoingHttpHeaders;
  body?: string | Buffer;
  /** Without one, each call has its own connection. */
  agent?: Agent;
  timeoutMs?: number;
}

export interface Answer {
  status: number;
  headers: IncomingHttpHeaders;
  body: string;
}

export function call(port: number, { body, agent, timeoutMs = 30_000, ...options }: CallOptions = {}): Promise<Answer> {
  return new Promise((resolve, reject) => {
    const signal = AbortSignal.timeout(timeoutMs);
    request(
      { host: "127.0.0.1", port, agent: agent ?? false, maxHeaderSize: 1 << 20, signal, ...options },
      (response) => {
        buffer(response).then(
          (bytes) => resolve({ status: response.statusCode!, headers: response.headers, body: String(bytes) }),
          reject,
        );
      },
    )
      .on("error", reject)
      .end(body);
  });
}

export interface Load {
  /** Resolves once this many more requests have been answered. */
  more(count: number): Promise<void>;
  /** `failures` says what went wrong with each request that did not get a 2xx. */
  stop(): Promise<{ sent: number; failures: string[] }>;
}

export interface LoadOptions extends Omit<CallOptions, "agent"> {
  connections?: number;
  /** False opens a new connection for each request. */
  keepAlive?: boolean;
  /** Between one connection's requests. */
  pauseMs?: number;
}

export function startLoad(
  port: number,
  { connections = 2, keepAlive = true, pauseMs = 10, ...options }: LoadOptions = {},
): Load {
  const agent = new Agent({ keepAlive });
  const failures: string[] = [];
  let sent = 0;
  let running = true;
  const loops = Array.from({ length: connections }, async () => {
    while (running) {
      const failure = await call(port, { ...options, agent }).then(
        ({ status, body }) => (status >= 200 && status < 300 ? undefined : `${status} ${body.trim()}`),
        String,
      );
      sent++;
      if (failure) failures.push(failure);
      await sleep(pauseMs);
    }
  });
  return {
    async more(count) {
      const goal = sent + count;
      await waitFor(`${count} more requests`, () => sent >= goal);
    },
    async stop() {
      running = false;
      await Promise.all(loops);
      agent.destroy();
      return { sent, failures };
    },
  };
}
