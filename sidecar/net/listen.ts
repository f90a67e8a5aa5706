import { once } from "node:events";
import { createServer, type Server } from "node:net";
import { type Address, formatAddress } from "./address.ts";
import { Channel } from "./channel.ts";
import { takeHandles } from "./socket.ts";

const BACKLOG = 4096;

/** Each accepted channel needs a sink before the callback returns. */
export function channelServer(onChannel: (channel: Channel) => void): Server {
  const server = createServer();
  return server.on("listening", () => takeHandles(server, (handle) => onChannel(Channel.accept(handle))));
}

/** `::` stands for every address, so it becomes 0.0.0.0 where the kernel has no IPv6. */
export async function listen(server: Server, { host, port }: Address): Promise<void> {
  try {
    await once(server.listen({ host, port, backlog: BACKLOG }), "listening");
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException;
    if (host === "::" && code !== "EADDRINUSE") return listen(server, { host: "0.0.0.0", port });
    const cause = code === "EADDRINUSE" ? "another program has that port; stop it, or choose another port" : message;
    throw new Error(`cannot listen on ${formatAddress({ host, port })}: ${cause}`, { cause: error });
  }
}
