// Probing loopback ports.
import { once } from "node:events";
import { createServer, type Server } from "node:net";

export async function isFree(port: number): Promise<boolean> {
  const probe = createServer((socket) => socket.destroy());
  if (!(await tryListen(probe, port))) return false;
  await once(probe.close(), "close");
  return true;
}

export async function tryListen(server: Server, port: number): Promise<boolean> {
  try {
    await once(server.listen(port, "127.0.0.1"), "listening");
    return true;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "EADDRINUSE") return false;
    throw error;
  }
}
