import { once } from "node:events";
import type { AddressInfo, Server } from "node:net";
import { onTestFinished } from "vitest";
import { SERVER_NAME } from "./pair.ts";

/** Listens on a free port until the test is over, and gives the options that reach it. */
export async function listen(server: Server) {
  onTestFinished(() => void server.close());
  await once(server.listen(0, "127.0.0.1"), "listening");
  return { host: "127.0.0.1", port: (server.address() as AddressInfo).port, servername: SERVER_NAME };
}
