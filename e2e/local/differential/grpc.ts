// gRPC between @grpc/grpc-js's client and server, with bytes for messages.
import { once } from "node:events";
import type { Socket } from "node:net";
import {
  type CallOptions,
  Client,
  type ClientDuplexStream,
  compressionAlgorithms,
  credentials,
  Metadata,
  Server,
  ServerCredentials,
  type ServerDuplexStream,
  type StatusObject,
  status,
} from "@grpc/grpc-js";
import { brief } from "./dialogue.ts";
import { pattern, type Scenario, type Scenarios } from "./scenario.ts";

export type ServerCall = ServerDuplexStream<Buffer, Buffer>;
export type ClientCall = ClientDuplexStream<Buffer, Buffer>;

export const same = (bytes: Buffer): Buffer => bytes;
export const METHOD = "/shop.Api/Call";

/** A server of one method, as a taker of connections. `shape` is grpc-js's name for one of the four. */
export function grpcApp(
  shape: string,
  handler: (...call: never[]) => void,
): { server: Server; accept(socket: Socket): void } {
  const server = new Server();
  server.register(METHOD, handler as never, same, same, shape);
  const injector = server.createConnectionInjector(ServerCredentials.createInsecure());
  return { server, accept: (socket) => injector.injectConnection(socket) };
}

export function grpcClient(port: number, options: object = {}): Client {
  const own = { "grpc.use_local_subchannel_pool": 1, "grpc.enable_http_proxy": 0, "grpc.enable_retries": 0 };
  return new Client(`127.0.0.1:${port}`, credentials.createInsecure(), { ...own, ...options });
}

export function unary(client: Client, message: Buffer, metadata = new Metadata()): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    client.makeUnaryRequest(METHOD, same, same, message, metadata, (error, answer) =>
      error ? reject(error) : resolve(answer!),
    );
  });
}

export function bidi(client: Client, options: CallOptions = {}): ClientCall {
  return client.makeBidiStreamRequest(METHOD, same, same, tagged("asked"), options);
}

function tagged(value: string): Metadata {
  const metadata = new Metadata();
  metadata.add("tag", value);
  metadata.add("tag", "again");
  metadata.add("trace-bin", pattern(20));
  return metadata;
}

const view = (metadata: Metadata): unknown => ({
  ...metadata.toJSON(),
  date: undefined,
  "x-forwarded-client-cert": undefined,
});

/** All that a caller is told. */
export async function outcome(call: NodeJS.EventEmitter & { readable?: boolean }): Promise<unknown[]> {
  const seen: unknown[] = [];
  call.on("metadata", (metadata: Metadata) => seen.push(view(metadata)));
  call.on("data", (message: Buffer) => seen.push(brief(message))).on("error", () => {});
  const { code, details, metadata } = await new Promise<StatusObject>((resolve) => call.on("status", resolve));
  await new Promise(setImmediate);
  return [...seen, { code: status[code], details, trailers: view(metadata) }];
}

function calling(
  shape: string,
  handler: (...call: never[]) => void,
  script: (client: Client) => unknown,
  options = {},
): Scenario {
  return async (stage) => {
    const { server, accept } = grpcApp(shape, handler);
    const client = grpcClient(stage.port, options);
    stage.serve(accept);
    stage.afterwards(() => server.forceShutdown());
    stage.afterwards(() => client.close());
    return await script(client);
  };
}

type Done = (error: null, answer: Buffer) => void;
const FAILURE = { code: status.FAILED_PRECONDITION, details: "100% naïve\n", metadata: tagged("why") };
const describeCall = (call: { request: Buffer; metadata: Metadata }, done: Done): void =>
  done(null, Buffer.from(JSON.stringify([brief(call.request), view(call.metadata)])));

const cancellation: Scenario = (stage) => {
  const cancelled = Promise.withResolvers<string>();
  const handler = (call: ServerCall): void => {
    call.on("cancelled", () => cancelled.resolve("cancelled")).write(Buffer.from("begun"));
  };
  return calling("bidi", handler, async (client) => {
    const call = bidi(client);
    const seen = outcome(call);
    await once(call, "data");
    call.cancel();
    return [await seen, await cancelled.promise];
  })(stage);
};

export const grpc: Scenarios = {
  "a unary call with metadata": calling("unary", describeCall, async (client) =>
    String(await unary(client, pattern(1_000_000), tagged("asked"))),
  ),
  "a compressed call": calling(
    "unary",
    describeCall,
    async (client) => String(await unary(client, Buffer.alloc(99_000))),
    {
      "grpc.default_compression_algorithm": compressionAlgorithms.gzip,
    },
  ),
  "a stream from the server": calling(
    "serverStream",
    (call: ServerCall) => {
      call.sendMetadata(tagged("first"));
      for (let n = 0; n < 50; n++) call.write(pattern(n * 700));
      call.end(tagged("last"));
    },
    (client) => outcome(client.makeServerStreamRequest(METHOD, same, same, Buffer.alloc(0))),
  ),
  "a stream from the client": calling(
    "clientStream",
    async (call: ServerCall, done: Done) => done(null, Buffer.concat(await call.toArray())),
    (client) =>
      new Promise((resolve) => {
        const call = client.makeClientStreamRequest(METHOD, same, same, (error, answer) =>
          resolve(error ?? brief(answer!)),
        );
        for (let n = 0; n < 50; n++) call.write(pattern(n * 700));
        call.end();
      }),
  ),
  "a stream both ways, in step": calling(
    "bidi",
    (call: ServerCall) => call.pipe(call),
    async (client) => {
      const call = bidi(client);
      const seen = outcome(call);
      for (const word of ["one", "two", "three"]) {
        call.write(Buffer.from(word));
        await once(call, "data");
      }
      call.end();
      return seen;
    },
  ),
  "an error with no message before it keeps its status and trailers": calling(
    "bidi",
    (call: ServerCall) => call.emit("error", FAILURE),
    (client) => outcome(bidi(client)),
  ),
  "an error after messages keeps its status and trailers": calling(
    "bidi",
    (call: ServerCall) => call.write(pattern(200_000), () => call.emit("error", FAILURE)),
    (client) => outcome(bidi(client)),
  ),
  "an unknown method": calling("unary", describeCall, (client) =>
    outcome(client.makeServerStreamRequest("/shop.Api/Other", same, same, Buffer.alloc(0))),
  ),
  "the app learns of the deadline": calling(
    "bidi",
    (call: ServerCall) => call.end(tagged(`${Number.isFinite(call.getDeadline())}`)),
    (client) => outcome(bidi(client, { deadline: Date.now() + 600_000 })),
  ),
  "the app learns of a cancellation": cancellation,
};
