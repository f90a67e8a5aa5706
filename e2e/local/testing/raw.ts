// Clients that send exact bytes, or none.
import { connect, type Socket } from "node:net";

/** All that comes back until the connection closes, however it closes. */
export function heard(socket: Socket): Promise<string> {
  let text = "";
  socket.on("data", (bytes) => {
    text += bytes.toString("latin1");
  });
  socket.on("error", () => {});
  return new Promise((resolve) => socket.on("close", () => resolve(text)));
}

export function sendRaw(port: number, text: string): Promise<string> {
  const socket = connect(port, "127.0.0.1");
  socket.write(text, "latin1");
  return heard(socket);
}
