// The SPIFFE Workload API's X.509 calls, as gRPC on a Unix socket. Whoever can reach the socket is the workload.
import { once } from "node:events";
import { chmodSync, mkdirSync, rmSync } from "node:fs";
import { createServer, type Http2Session, type IncomingHttpHeaders, type ServerHttp2Stream } from "node:http2";
import { dirname } from "node:path";
import type { Keyring } from "../identity/keyring.ts";
import { bundlesResponse, svidResponse } from "./responses.ts";

const MAX_CONNECTIONS = 64;
const MAX_STREAMS_PER_CONNECTION = 32;
/** The shortest `sun_path` among the systems that we run on. Node cuts a longer path without saying so. */
const MAX_PATH_BYTES = 103;

const Status = { invalidArgument: 3, permissionDenied: 7, unimplemented: 12 } as const;

interface Refusal {
  status: number;
  message: string;
}

/** What a call would be answered with now; undefined until that is known. */
type Call = (keyring: Keyring) => Buffer | Refusal | undefined;

const CALLS = new Map<string, Call>([
  [
    "/SpiffeWorkloadAPI/FetchX509SVID",
    (keyring) => {
      const own = keyring.current("workload-api");
      if (!own || !keyring.trust?.has(own.self.rootId)) return undefined;
      const message = keyring.revocations.reasonAgainst(own.self);
      return message ? { status: Status.permissionDenied, message } : svidResponse(own, keyring.trust);
    },
  ],
  ["/SpiffeWorkloadAPI/FetchX509Bundles", ({ trust }) => trust && bundlesResponse(trust)],
]);

export async function serveWorkloadApi(path: string, keyring: Keyring): Promise<{ close(): void }> {
  if (Buffer.byteLength(path) > MAX_PATH_BYTES) {
    throw new Error(`a socket's path may have ${MAX_PATH_BYTES} bytes at most; choose a shorter state directory`);
  }
  const sessions = new Set<Http2Session>();
  const server = createServer({ settings: { maxConcurrentStreams: MAX_STREAMS_PER_CONNECTION } });
  server.maxConnections = MAX_CONNECTIONS;
  server.on("session", (session) => {
    sessions.add(session);
    session.once("close", () => sessions.delete(session));
  });
  server.on("stream", (stream: ServerHttp2Stream, headers) => answer(stream, headers, keyring));

  mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
  rmSync(path, { force: true });
  await once(server.listen(path), "listening");
  // In a pod the app runs as another user. What guards the socket is the directory that it is in.
  chmodSync(path, 0o666);
  keyring.keep("workload-api");

  return {
    close() {
      server.close();
      for (const session of sessions) session.destroy();
    },
  };
}

function answer(stream: ServerHttp2Stream, headers: IncomingHttpHeaders, keyring: Keyring): void {
  const call = chooseCall(headers);
  let sent: Buffer | undefined;
  const update = (): void => {
    // A slow reader gets the latest answer when it has caught up, and none of those in between.
    if (!stream.writable || stream.writableNeedDrain) return;
    const response = call(keyring);
    if (response && !Buffer.isBuffer(response)) refuse(stream, response);
    else if (response && !sent?.equals(response)) {
      sent = response;
      const prefix = Buffer.alloc(5);
      prefix.writeUInt32BE(response.length, 1);
      stream.write(Buffer.concat([prefix, response]));
    }
  };
  stream.on("error", () => stream.destroy());
  stream.on("drain", update);
  stream.once("close", keyring.subscribe(update));
  stream.resume();
  if (stream.closed || stream.destroyed) return;
  stream.respond({ ":status": 200, "content-type": "application/grpc" }, { waitForTrailers: true });
  update();
}

function chooseCall(headers: IncomingHttpHeaders): Call {
  // The standard asks for this header, which a request forged through a vulnerable app is unlikely to carry.
  if (headers["workload.spiffe.io"] !== "true") {
    return () => ({ status: Status.invalidArgument, message: "the header workload.spiffe.io: true is missing" });
  }
  const unknown = { status: Status.unimplemented, message: "only FetchX509SVID and FetchX509Bundles are served" };
  return CALLS.get(headers[":path"] ?? "") ?? (() => unknown);
}

function refuse(stream: ServerHttp2Stream, { status, message }: Refusal): void {
  stream.once("wantTrailers", () => stream.sendTrailers({ "grpc-status": status, "grpc-message": encodeURI(message) }));
  stream.end();
}
