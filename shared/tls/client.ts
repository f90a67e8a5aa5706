import { Connection } from "./connection.ts";
import { clientHandshake } from "./handshake/client.ts";
import { checkClientOptions } from "./options.ts";
import type { ClientOptions, TlsCallbacks, TlsConnection } from "./types.ts";

/** Nothing is sent until `start`. Throws for options that could not work. */
export function createClient(options: ClientOptions, callbacks: TlsCallbacks): TlsConnection {
  checkClientOptions(options);
  return new Connection(options, clientHandshake, callbacks);
}
