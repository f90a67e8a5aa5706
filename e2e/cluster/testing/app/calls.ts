// The calls that a test can have a pod make.
import { once } from "node:events";
import { readFileSync, readlinkSync } from "node:fs";
import { Agent, type IncomingHttpHeaders, type IncomingMessage, request } from "node:http";
import { request as requestSecurely } from "node:https";
import { connect } from "node:net";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";

const TIMEOUT_MS = 30_000;
const MAX_LOAD_MS = 600_000;

export interface Call {
  url: string;
  method?: string;
  headers?: Record<string, string>;
  body?: string;
  /** Calls as an ingress gateway does: over TLS to this name, with what the mounted Secret holds just then. */
  tls?: { servername: string; secretMount: string };
}

/** Status 0 and an `error` mean that no answer came. */
export interface Answer {
  status: number;
  headers: IncomingHttpHeaders;
  body: string;
  error?: string;
}

function readTlsOptions({ servername, secretMount }: NonNullable<Call["tls"]>): object {
  // The kubelet swaps this link, and a read that spans the swap could pair a certificate with another's key.
  const version = (): string => readlinkSync(`${secretMount}/..data`);
  for (;;) {
    const before = version();
    const [ca, cert, key] = ["ca.crt", "tls.crt", "tls.key"].map((file) => readFileSync(`${secretMount}/${file}`));
    if (version() === before) return { servername, ca, cert, key };
  }
}

export async function call({ url, body, tls, ...options }: Call, agent: Agent | false = false): Promise<Answer> {
  try {
    const send = tls ? requestSecurely : request;
    const response = await new Promise<IncomingMessage>((resolve, reject) =>
      send(
        url,
        { ...options, ...(tls && readTlsOptions(tls)), agent, signal: AbortSignal.timeout(TIMEOUT_MS) },
        resolve,
      )
        .on("error", reject)
        .end(body),
    );
    return { status: response.statusCode ?? 0, headers: response.headers, body: await text(response) };
  } catch (error) {
    return { status: 0, headers: {}, body: "", error: String(error) };
  }
}

/** Sends the text, closes the sending half, and gives all that came back. */
export async function callTcp({
  host,
  port,
  send,
}: {
  host: string;
  port: number;
  send: string;
}): Promise<{ received: string; error?: string }> {
  const socket = connect({ host, port, signal: AbortSignal.timeout(TIMEOUT_MS) }).end(send);
  return text(socket).then(
    (received) => ({ received }),
    (error) => ({ received: "", error: String(error) }),
  );
}

export interface Load extends Call {
  /** `tcp` keeps each connection open for the whole run, to the echo port that `url` names. */
  mode?: "keep-alive" | "fresh" | "tcp";
  connections?: number;
  pauseMs?: number;
  /** Ends by itself after this many. */
  count?: number;
}

export interface LoadReport {
  succeeded: number;
  failed: number;
  /** The first few. */
  errors: string[];
  /** Successes by the pod that answered. */
  pods: Record<string, number>;
  done: boolean;
}

export function startLoad(load: Load): { report: LoadReport; stop(): Promise<LoadReport> } {
  const { mode = "keep-alive", connections = 2, pauseMs = 25, count = Number.POSITIVE_INFINITY, ...target } = load;
  const report: LoadReport = { succeeded: 0, failed: 0, errors: [], pods: {}, done: false };
  const agent = mode === "keep-alive" && new Agent({ keepAlive: true });
  let endsAt = Date.now() + MAX_LOAD_MS;
  let sent = 0;
  const more = () => Date.now() < endsAt && sent++ < count;
  const fail = (why: string) => {
    if (report.failed++ < 10) report.errors.push(`${new Date().toISOString()} ${why}`);
  };

  async function sendRequests(): Promise<void> {
    while (more()) {
      const { status, headers, body, error } = await call(target, agent);
      const pod = String(headers["x-pod"]);
      if (status === 200) {
        report.succeeded++;
        report.pods[pod] = (report.pods[pod] ?? 0) + 1;
      } else fail(error ?? `${status} ${body.slice(0, 200)}`);
      if (pauseMs > 0) await sleep(pauseMs);
    }
  }

  async function echo(): Promise<void> {
    const { hostname, port } = new URL(target.url);
    const socket = connect(Number(port), hostname).on("error", (error) => fail(String(error)));
    socket.on("end", () => socket.destroy(new Error("the peer closed the connection")));
    while (!socket.destroyed && more()) {
      socket.write("x");
      const echoed = await once(socket, "data", { signal: AbortSignal.timeout(TIMEOUT_MS) }).catch(
        (error) => void socket.destroy(error),
      );
      if (echoed) report.succeeded++;
      await sleep(pauseMs);
    }
    socket.destroy();
  }

  const finished = Promise.all(Array.from({ length: connections }, mode === "tcp" ? echo : sendRequests)).then(() => {
    if (agent) agent.destroy();
    return Object.assign(report, { done: true });
  });
  return {
    report,
    stop() {
      endsAt = 0;
      return finished;
    },
  };
}
