// A link to the real API server that can be made to fail, as load balancers and networks do.
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { json } from "node:stream/consumers";
import { type ApiError, KubernetesApi } from "../../../controller/store/kubernetes/api.ts";
import { api } from "./pods.ts";

export class FaultyLink {
  /** Every request is cut off. */
  down = false;
  /** Watches are sent on with a version that the server has long forgotten. */
  expired = false;
  /** Watch events that hold this text are lost. */
  losing: string | undefined;
  readonly requests: { path: string; watch: boolean; at: number }[] = [];
  readonly watches = new Map<ServerResponse, { path: string; silent: boolean }>();
  readonly #server = createServer((request, response) =>
    this.#relay(request, response).catch(() => response.destroy()),
  );

  async connect(): Promise<KubernetesApi> {
    await once(this.#server.listen(0, "127.0.0.1"), "listening");
    const cluster = {
      server: `http://127.0.0.1:${(this.#server.address() as AddressInfo).port}`,
      "insecure-skip-tls-verify": true,
    };
    const folder = mkdtempSync(join(tmpdir(), "postern-link-"));
    const config = {
      "current-context": "c",
      clusters: [{ name: "c", cluster }],
      contexts: [{ name: "c", context: { cluster: "c" } }],
    };
    writeFileSync(join(folder, "config"), JSON.stringify(config));
    const through = new KubernetesApi(join(folder, "config"));
    rmSync(folder, { recursive: true });
    return through;
  }

  /** The watches that are open now stay open for ever, and say nothing more. */
  silence(): void {
    for (const watch of this.watches.values()) watch.silent = true;
  }

  dropConnections(): void {
    this.#server.closeAllConnections();
  }

  close(): void {
    this.#server.close().closeAllConnections();
  }

  async #relay(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const url = new URL(request.url ?? "", "http://link");
    const isWatch = url.searchParams.has("watch");
    this.requests.push({ path: url.pathname, watch: isWatch, at: performance.now() });
    if (this.down) return void response.destroy();
    if (isWatch && this.expired) url.searchParams.set("resourceVersion", "1");
    const watch = { path: url.pathname, silent: false };
    if (isWatch) this.watches.set(response, watch);
    const closed = new AbortController();
    response.on("close", () => {
      this.watches.delete(response);
      closed.abort();
    });

    const body = Number(request.headers["content-length"]) > 0 ? await json(request) : undefined;
    const options = { body, contentType: request.headers["content-type"], signal: closed.signal };
    const answer = await api
      .open(request.method ?? "GET", url.pathname + url.search, options)
      .catch((error: ApiError) => {
        response.writeHead(error.status).end(JSON.stringify({ message: error.message }));
      });
    if (!answer) return;
    response.flushHeaders();
    for await (const line of createInterface(answer).on("error", () => {})) {
      const lost = isWatch && this.losing !== undefined && line.includes(this.losing);
      if (!watch.silent && !lost) response.write(`${line}\n`);
    }
    if (!watch.silent) response.end();
  }
}
