// Carries bytes both ways between two channels, with each side's back-pressure, half-close and reset.
import type { Channel, ChannelSink } from "../net/channel.ts";

export interface RelayEvents {
  /** Bytes went from the client to the server, or back. */
  carried(fromClient: boolean, bytes: number): void;
  /** Both channels have been let go. Without an error, both sides ended cleanly. */
  over(failure?: { fromClient: boolean; error: Error }): void;
}

export function relay(client: Channel, server: Channel, events: RelayEvents): void {
  const halves = [new Half(client, server, true, events), new Half(server, client, false, events)];
  for (const half of halves) half.start();
  // An earlier sink may have heard a side end.
  if (client.peerEnded) client.sink.onEnd();
  if (server.peerEnded) server.sink.onEnd();
}

class Half implements ChannelSink {
  readonly #from: Channel;
  readonly #to: Channel;
  readonly #fromClient: boolean;
  readonly #events: RelayEvents;

  constructor(from: Channel, to: Channel, fromClient: boolean, events: RelayEvents) {
    this.#from = from;
    this.#to = to;
    this.#fromClient = fromClient;
    this.#events = events;
  }

  start(): void {
    this.#from.sink = this;
    this.#from.resume();
  }

  onData(buffer: Buffer, start: number, end: number): void {
    this.#events.carried(this.#fromClient, end - start);
    this.#to.write(buffer, start, end);
    if (this.#to.full) this.#from.pause();
  }

  onDrain(): void {
    this.#to.resume();
  }

  onEnd(): void {
    if (this.#to.peerEnded) this.onClose(undefined);
    else this.#to.end();
  }

  onClose(error: Error | undefined): void {
    if (error) {
      this.#to.reset();
      this.#events.over({ fromClient: this.#fromClient, error });
      return;
    }
    this.#from.close();
    this.#to.close();
    this.#events.over();
  }
}
