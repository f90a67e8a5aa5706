// Requests to the API server. @kubernetes/client-node knows the ways to reach and authenticate to a cluster; the
// requests are ours, so that each has a deadline and objects come back as the server sent them.
import { request as httpRequest, type IncomingMessage } from "node:http";
import { Agent, request as httpsRequest, type RequestOptions } from "node:https";
import { json, text } from "node:stream/consumers";
import { KubeConfig } from "@kubernetes/client-node";
import type { Kind } from "../../../shared/api/kind.ts";
import { messageOf } from "../../../shared/log.ts";
import { VERSION } from "../../../shared/version.ts";

const REQUEST_TIMEOUT_MS = 30_000;

/** An object as the API server has it, before validation. */
export interface ApiObject {
  metadata: {
    name: string;
    namespace?: string;
    uid?: string;
    resourceVersion?: string;
    labels?: Record<string, string>;
    annotations?: Record<string, string>;
  };
}

export class ApiError extends Error {
  override readonly name = "ApiError";
  readonly status: number;

  constructor(status: number, message: string) {
    super(message);
    this.status = status;
  }
}

export function hasStatus(error: unknown, ...statuses: number[]): boolean {
  return error instanceof ApiError && statuses.includes(error.status);
}

export function pathOf(kind: Pick<Kind, "group" | "version" | "plural">, namespace = "", name = ""): string {
  const root = kind.group ? `/apis/${kind.group}/${kind.version}` : `/api/${kind.version}`;
  const scope = namespace && `/namespaces/${encodeURIComponent(namespace)}`;
  return `${root}${scope}/${kind.plural}${name && `/${encodeURIComponent(name)}`}`;
}

export interface CallOptions {
  body?: unknown;
  /** A patch is a merge patch unless this says otherwise. */
  contentType?: string;
  signal?: AbortSignal;
}

export class KubernetesApi {
  readonly config: KubeConfig;
  readonly server: string;
  readonly #agent = new Agent({ keepAlive: true, maxFreeSockets: 8, timeout: 20_000 });

  /** With no file, finds the cluster as kubectl does: KUBECONFIG, ~/.kube/config, then the pod's own account. */
  constructor(kubeconfig?: string) {
    this.config = new KubeConfig();
    if (kubeconfig) this.config.loadFromFile(kubeconfig);
    else this.config.loadFromDefault();
    const cluster = this.config.getCurrentCluster();
    // The library makes up a context, which points at localhost:8080, when it finds none.
    if (!cluster || this.config.getCurrentContext() === "loaded-context") {
      throw new Error("no Kubernetes cluster is configured: set KUBECONFIG, or choose a context with kubectl");
    }
    this.server = cluster.server.replace(/\/$/, "");
  }

  /** The answer, whatever its status. */
  async request(
    method: string,
    path: string,
    body?: unknown,
    signal?: AbortSignal,
  ): Promise<{ status: number; body: unknown }> {
    const response = await this.#send(method, path, { body, signal: withDeadline(signal) });
    return { status: response.statusCode ?? 0, body: parseBody(await text(response)) };
  }

  /** The answer's object. Any status but success is an `ApiError`. */
  async call<T>(method: string, path: string, options: CallOptions = {}): Promise<T> {
    return (await json(await this.open(method, path, { ...options, signal: withDeadline(options.signal) }))) as T;
  }

  /** Undefined when it does not exist. */
  async find<T>(path: string): Promise<T | undefined> {
    try {
      return await this.call<T>("GET", path);
    } catch (error) {
      if (hasStatus(error, 404)) return undefined;
      throw error;
    }
  }

  async items<T>(path: string, labelSelector = ""): Promise<T[]> {
    return (await this.call<{ items: T[] }>("GET", `${path}?${new URLSearchParams({ labelSelector })}`)).items;
  }

  /** A successful answer as a stream, with no deadline but the caller's signal. */
  async open(method: string, path: string, options: CallOptions): Promise<IncomingMessage> {
    const response = await this.#send(method, path, options);
    const status = response.statusCode ?? 0;
    if (status >= 200 && status < 300) return response;
    const { message } = (parseBody(await text(response)) ?? {}) as { message?: string };
    throw new ApiError(status, message ?? `the API server answered ${status} to ${method} ${path}`);
  }

  close(): void {
    this.#agent.destroy();
  }

  async #send(method: string, path: string, { body, contentType, signal }: CallOptions): Promise<IncomingMessage> {
    const type = contentType ?? (method === "PATCH" ? "application/merge-patch+json" : "application/json");
    const payload = body === undefined ? "" : JSON.stringify(body);
    const headers = {
      "user-agent": `postern/${VERSION}`,
      "content-type": type,
      "content-length": Buffer.byteLength(payload),
    };
    const options: RequestOptions = { method, signal, headers };
    await this.config.applyToHTTPSOptions(options);
    const secure = this.server.startsWith("https:");
    // The library's own agent makes a new connection for each request.
    if (secure && !this.config.getCurrentCluster()?.proxyUrl) options.agent = this.#agent;
    for (;;) {
      const request = (secure ? httpsRequest : httpRequest)(this.server + path, options);
      try {
        return await new Promise((resolve, reject) => request.on("response", resolve).on("error", reject).end(payload));
      } catch (error) {
        // The server closed an idle connection just as it was taken from the pool.
        if (method === "GET" && request.reusedSocket && !signal?.aborted) continue;
        throw new Error(`cannot reach the API server at ${this.server}: ${messageOf(signal?.reason ?? error)}`);
      }
    }
  }
}

function withDeadline(signal?: AbortSignal): AbortSignal {
  const deadline = AbortSignal.timeout(REQUEST_TIMEOUT_MS);
  return signal ? AbortSignal.any([signal, deadline]) : deadline;
}

function parseBody(body: string): unknown {
  try {
    return JSON.parse(body);
  } catch {
    return undefined;
  }
}
