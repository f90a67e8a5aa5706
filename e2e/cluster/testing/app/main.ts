// The app in the tests' pods. It knows nothing of the mesh.
//   main.ts                  HTTP on 8080, TCP echo on 9000, and orders from the test on 7777
//   main.ts call URL [CODE]  makes one call, prints the answer, and exits with CODE if it was a 200, else with 9
// HOST narrows the address that it listens on. With GRPC_PORT, it serves gRPC health checks.
// With LAST_CALL, it calls that URL 10 s after SIGTERM, and leaves the status as its termination message.
import { writeFileSync } from "node:fs";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import { createServer as createTcpServer } from "node:net";
import { hostname } from "node:os";
import { json, text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { call, callTcp, startLoad } from "./calls.ts";

const { HOST: host, GRPC_PORT, LAST_CALL } = process.env;
const loads: ReturnType<typeof startLoad>[] = [];
const seen: string[] = [];
let stopping = false;

/** `?status=` and `?delayMs=` shape the answer. Its body says what arrived. */
async function serve(request: IncomingMessage, response: ServerResponse): Promise<void> {
  const { method, url = "", headers } = request;
  if (seen.push(url) > 1000) seen.shift();
  const query = new URLSearchParams(url.split("?")[1]);
  const body = await text(request).catch(() => "");
  if (query.has("delayMs")) await sleep(Number(query.get("delayMs")));
  response.writeHead(Number(query.get("status") ?? 200), {
    "x-pod": hostname(),
    ...(stopping && { connection: "close" }),
  });
  response.end(JSON.stringify({ pod: hostname(), method, url, headers, body }));
}

const orders: Record<string, (input: never) => unknown> = {
  "/call": call,
  "/tcp": callTcp,
  "/seen": () => seen,
  "/load/start": (load) => loads.push(startLoad(load)) - 1,
  "/load/report": ({ id }) => loads[id]?.report,
  "/load/stop": ({ id }) => loads[id]?.stop(),
};

/** The service `sick` is NOT_SERVING, and any other is SERVING. */
async function serveGrpcHealth(port: string): Promise<void> {
  const grpc = await import("@grpc/grpc-js");
  const bytes = (buffer: Buffer) => buffer;
  const codecs = {
    requestSerialize: bytes,
    requestDeserialize: bytes,
    responseSerialize: bytes,
    responseDeserialize: bytes,
  };
  const server = new grpc.Server();
  server.addService(
    { check: { path: "/grpc.health.v1.Health/Check", requestStream: false, responseStream: false, ...codecs } },
    {
      check: ({ request }: { request: Buffer }, done: (error: null, answer: Buffer) => void) =>
        done(null, Buffer.from([0x08, request.includes("sick") ? 2 : 1])),
    },
  );
  server.bindAsync(`0.0.0.0:${port}`, grpc.ServerCredentials.createInsecure(), () => {});
}

const [verb, url = "", code = "0"] = process.argv.slice(2);
if (verb === "call") {
  const answer = await call({ url });
  console.log(JSON.stringify(answer));
  process.exit(answer.status === 200 ? Number(code) : 9);
}

if (GRPC_PORT) await serveGrpcHealth(GRPC_PORT);
createTcpServer({ allowHalfOpen: true }, (socket) => socket.on("error", () => {}).pipe(socket)).listen({
  port: 9000,
  host,
});
const server = createServer(serve).listen({ port: 8080, host });
createServer(async (request, response) => {
  response.end(JSON.stringify(await orders[request.url ?? ""]?.((await json(request)) as never)));
}).listen(7777);

// As a well-behaved server does: stop listening at once, and finish the requests in hand.
process.on("SIGTERM", async () => {
  stopping = true;
  const closed = new Promise((resolve) => server.close(resolve));
  if (LAST_CALL) {
    await sleep(10_000);
    writeFileSync("/dev/termination-log", String((await call({ url: LAST_CALL })).status));
  }
  await closed;
  process.exit(0);
});
