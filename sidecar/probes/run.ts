// Each kind of probe, judged as the kubelet judges it.
import { once } from "node:events";
import type { IncomingMessage } from "node:http";
import { connect, isIPv6 } from "node:net";
import type { ProbeTarget } from "../../shared/protocol/pod.ts";
import { http } from "../net/node-http.ts";

export interface ProbeContext {
  host: string;
  userAgent: string;
  signal: AbortSignal;
}

type HttpTarget = Extract<ProbeTarget, { path: string }>;

/** The kubelet's own limits. */
const MAX_REQUESTS = 10;
const MAX_BODY_BYTES = 10 * 1024;

const REDIRECTS = new Set([301, 302, 303, 307, 308]);

/** The HTTP status to give the kubelet. Rejects when the app gives no answer. */
export async function runProbe(target: ProbeTarget, context: ProbeContext): Promise<number> {
  if (target.type === "tcp") await probeTcp(target.port, context);
  else if (target.type === "grpc") await probeGrpc(target.port, target.service, context);
  else return probeHttp(target, context);
  return 200;
}

/** Dialling from loopback is what keeps the connection out of the inbound redirect. */
function endpoint({ host, signal }: ProbeContext, port: number) {
  return { host, port, signal, localAddress: isIPv6(host) ? "::1" : "127.0.0.1" };
}

function authority({ host }: ProbeContext, port: number): string {
  return isIPv6(host) ? `[${host}]:${port}` : `${host}:${port}`;
}

async function probeTcp(port: number, context: ProbeContext): Promise<void> {
  const socket = connect(endpoint(context, port));
  await once(socket, "connect");
  socket.destroy();
}

async function probeHttp(target: HttpTarget, context: ProbeContext): Promise<number> {
  const path = target.path.startsWith("/") ? target.path : `/${target.path}`;
  let url = new URL(`${target.type}://${authority(context, target.port)}${path}`);
  for (let sent = 0; sent < MAX_REQUESTS; sent++) {
    const { statusCode = 0, headers } = await get(url, target, context);
    if (statusCode < 200 || statusCode > 599) throw new Error(`the app answered with status ${statusCode}`);
    if (statusCode >= 400) return statusCode;
    if (!REDIRECTS.has(statusCode) || !headers.location) return 200;
    const next = new URL(headers.location, url);
    // A redirect to another host is not followed, and counts as success.
    if (next.hostname !== url.hostname) return 200;
    url = next;
  }
  throw new Error(`stopped after ${MAX_REQUESTS} redirects`);
}

function requestHeaders(url: URL, target: HttpTarget, context: ProbeContext): string[] {
  const defaults = { Host: url.host, "User-Agent": context.userAgent, Accept: "*/*", Connection: "close" };
  const given = new Set(target.headers.map(({ name }) => name.toLowerCase()));
  return [
    ...Object.entries(defaults).filter(([name]) => !given.has(name.toLowerCase())),
    // An empty value is how a probe removes a default.
    ...target.headers.filter(({ value }) => value !== "").map(({ name, value }) => [name, value]),
  ].flat();
}

async function get(url: URL, target: HttpTarget, context: ProbeContext): Promise<IncomingMessage> {
  const secure = url.protocol === "https:";
  const send = secure ? process.getBuiltinModule("node:https").request : http.request;
  const request = send({
    ...endpoint(context, Number(url.port || (secure ? 443 : 80))),
    path: url.pathname + url.search,
    headers: requestHeaders(url, target, context),
    agent: false,
    insecureHTTPParser: true,
    // The kubelet does not check an app's certificate either.
    rejectUnauthorized: false,
  });
  const response = await new Promise<IncomingMessage>((resolve, reject) =>
    request.on("response", resolve).on("error", reject).end(),
  );
  let received = 0;
  for await (const chunk of response) {
    received += chunk.length;
    if (received >= MAX_BODY_BYTES) break;
  }
  return response;
}

/** A framed grpc.health.v1.HealthCheckRequest: field 1 is the service's name. */
function healthRequest(service: string): Buffer {
  const name = Buffer.from(service);
  const field = [0x0a];
  let length = name.length;
  for (; length > 0x7f; length >>= 7) field.push((length & 0x7f) | 0x80);
  const frame = Buffer.concat([Buffer.alloc(5), Buffer.from([...field, length]), name]);
  frame.writeUInt32BE(frame.length - 5, 1);
  return frame;
}

async function probeGrpc(port: number, service: string, context: ProbeContext): Promise<void> {
  const http2 = process.getBuiltinModule("node:http2");
  const socket = connect(endpoint(context, port));
  await once(socket, "connect");
  const session = http2.connect(`http://${authority(context, port)}`, { createConnection: () => socket });
  try {
    const call = session.request({
      ":method": "POST",
      ":path": "/grpc.health.v1.Health/Check",
      "content-type": "application/grpc",
      "user-agent": context.userAgent,
      te: "trailers",
    });
    session.on("error", (error) => call.destroy(error));
    let status: unknown;
    for (const event of ["response", "trailers"]) {
      call.on(event, (headers) => {
        status = headers["grpc-status"];
      });
    }
    call.end(healthRequest(service));
    let body = Buffer.alloc(0);
    for await (const chunk of call) body = Buffer.concat([body, chunk]).subarray(0, MAX_BODY_BYTES);
    if (status !== "0") throw new Error(`the health check ended with gRPC status ${Number(status)}`);
    // After the frame's header: field 1, with the value SERVING.
    if (body[5] !== 0x08 || body[6] !== 1) throw new Error("the service is not SERVING");
  } finally {
    session.destroy();
  }
}
