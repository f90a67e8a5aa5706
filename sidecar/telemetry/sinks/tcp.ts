import { once } from "node:events";
import { connect, type Socket } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import type { SinkAddress } from "../../../shared/protocol/telemetry.ts";
import type { Transport } from "./line-sink.ts";
import type { Routes } from "./route.ts";
import { writeToStream } from "./stdout.ts";

const CONNECT_TIMEOUT_MS = 5000;
/** A server that takes nothing for this long is given up, and dialled afresh. */
const WRITE_TIMEOUT_MS = 30_000;
/** A route accepts every connection, and resets it a moment later if the Service cannot be reached. */
const REFUSAL_WAIT_MS = 250;

export function tcpTransport(address: SinkAddress, routes: Routes): Transport {
  let socket: Socket | undefined;

  async function within(ms: number, what: string, work: Promise<unknown>): Promise<void> {
    const timer = setTimeout(() => socket?.destroy(new Error(`${what} took over ${ms / 1000} s`)), ms).unref();
    await work.finally(() => clearTimeout(timer));
  }

  return {
    async connect() {
      if (socket?.writable) return;
      socket?.destroy();
      const { host, port, throughMesh, close } = await routes.to(address);
      // It is read, to no purpose but to notice the server's close.
      socket = connect({ host, port, keepAlive: true, keepAliveInitialDelay: 30_000 }).resume();
      socket.on("error", () => {}).once("close", close);
      await within(CONNECT_TIMEOUT_MS, "connecting", once(socket, "connect"));
      if (throughMesh) await sleep(REFUSAL_WAIT_MS);
      if (!socket.writable) throw new Error("the connection was closed at once");
    },
    write: (bytes) => within(WRITE_TIMEOUT_MS, "writing", writeToStream(socket!, bytes)),
    close: () => socket?.destroy(),
  };
}
