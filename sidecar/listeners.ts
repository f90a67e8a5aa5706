// Keeps the sidecar's listening sockets in step with its configuration.
import type { Server } from "node:net";
import { type Logger, messageOf } from "../shared/log.ts";
import type { Listener } from "../shared/protocol/config.ts";
import { formatAddress } from "./net/address.ts";
import type { Channel } from "./net/channel.ts";
import { channelServer, listen } from "./net/listen.ts";

const RETRY_MS = 1000;

interface Open {
  listener: Listener;
  server: Server;
  problem?: string;
  retry?: NodeJS.Timeout;
}

export class Listeners {
  readonly #log: Logger;
  readonly #accept: (channel: Channel, listener: Listener) => void;
  readonly #open = new Map<string, Open>();

  constructor(log: Logger, accept: (channel: Channel, listener: Listener) => void) {
    this.#log = log;
    this.#accept = accept;
  }

  /** Why some listener is not up. */
  get problem(): string | undefined {
    const down = this.#open.values().find(({ server }) => !server.listening);
    return down && (down.problem ?? "its listeners are starting");
  }

  /** A socket whose address stays is kept, even if what it leads to changes. Accepted connections always stay. */
  configure(listeners: readonly Listener[]): void {
    const wanted = new Map(listeners.map((listener) => [formatAddress(listener), listener]));
    for (const [address, { server, retry }] of this.#open) {
      if (wanted.has(address)) continue;
      clearTimeout(retry);
      server.close();
      this.#open.delete(address);
    }
    for (const [address, listener] of wanted) {
      const existing = this.#open.get(address);
      if (existing) existing.listener = listener;
      else this.#start(address, listener);
    }
  }

  #start(address: string, listener: Listener): void {
    const open: Open = { listener, server: channelServer((channel) => this.#accept(channel, open.listener)) };
    // Such as running out of file descriptors, which must not end the process.
    open.server.on("error", (error) => {
      if (open.server.listening) this.#log.error("cannot accept a connection", { address, error: error.message });
    });
    const bind = async (): Promise<void> => {
      try {
        await listen(open.server, listener);
        open.problem = undefined;
        if (this.#open.get(address) !== open) open.server.close();
      } catch (error) {
        // A pod with no IPv6 has no use for this listener.
        if (listener.host === "::1" && listener.direction === "outbound" && lacksIpv6(error)) {
          this.#open.delete(address);
          return;
        }
        if (open.problem !== messageOf(error)) this.#log.error(messageOf(error));
        open.problem = messageOf(error);
        if (this.#open.get(address) === open) open.retry = setTimeout(bind, RETRY_MS);
      }
    };
    this.#open.set(address, open);
    void bind();
  }
}

function lacksIpv6(error: unknown): boolean {
  const { code } = (error as Error).cause as NodeJS.ErrnoException;
  return code === "EADDRNOTAVAIL" || code === "EAFNOSUPPORT";
}
