// A gRPC server in a collector's place, which a test can make hang or refuse.
import { Server, ServerCredentials, status } from "@grpc/grpc-js";

export interface FakeCollector {
  port: number;
  mode: "accept" | "hang" | "reject";
  /** Every accepted request, one byte to a character. */
  received: string;
  calls: number;
  stop(): void;
}

export async function startCollector(
  port = 0,
  credentials = ServerCredentials.createInsecure(),
): Promise<FakeCollector> {
  const server = new Server();
  const collector: FakeCollector = { port, mode: "accept", received: "", calls: 0, stop: () => server.forceShutdown() };
  const same = (bytes: Buffer) => bytes;
  server.register(
    "/opentelemetry.proto.collector.logs.v1.LogsService/Export",
    (call: { request: Buffer }, answer: (error: unknown, value?: Buffer) => void) => {
      collector.calls++;
      if (collector.mode === "reject") answer({ code: status.INVALID_ARGUMENT, details: "not wanted" });
      if (collector.mode !== "accept") return;
      collector.received += call.request.toString("latin1");
      answer(null, Buffer.alloc(0));
    },
    same,
    same,
    "unary",
  );
  collector.port = await new Promise((resolve, reject) =>
    server.bindAsync(`127.0.0.1:${port}`, credentials, (error, bound) => (error ? reject(error) : resolve(bound))),
  );
  return collector;
}
