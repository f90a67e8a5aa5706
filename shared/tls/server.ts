import { Connection } from "./connection.ts";
import { serverHandshake } from "./handshake/server.ts";
import { checkServerOptions } from "./options.ts";
import type { ServerOptions, TlsCallbacks, TlsConnection } from "./types.ts";

/** The server's side of one connection. Throws for options that could not work. */
export function createServer(options: ServerOptions, callbacks: TlsCallbacks): TlsConnection {
  checkServerOptions(options);
  return new Connection(options, serverHandshake, callbacks);
}
