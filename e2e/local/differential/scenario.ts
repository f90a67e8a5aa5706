import { once } from "node:events";
import { type AddressInfo, createServer, type Server, type Socket } from "node:net";

/** Where a scenario plays. It cannot tell whether the mesh is in between. */
export interface Stage {
  /** What the client dials, on 127.0.0.1. */
  port: number;
  /** Hands the app's connections to this function from now on. */
  serve(onConnection: (socket: Socket) => void): void;
  afterwards(cleanUp: () => unknown): void;
}

/** Plays both ends of an exchange, and returns what they saw. */
export type Scenario = (stage: Stage) => Promise<unknown>;
export type Scenarios = Record<string, Scenario>;

/** A listening port whose behaviour each scenario supplies. */
export class App {
  readonly #sockets = new Set<Socket>();
  #onConnection: (socket: Socket) => void = (socket) => socket.destroy();
  readonly #server: Server = createServer({ allowHalfOpen: true, noDelay: true }, (socket) => {
    this.#sockets.add(socket);
    socket.on("error", () => {}).on("close", () => this.#sockets.delete(socket));
    this.#onConnection(socket);
  });

  static async start(): Promise<App> {
    const app = new App();
    await once(app.#server.listen(0, "127.0.0.1"), "listening");
    return app;
  }

  get port(): number {
    return (this.#server.address() as AddressInfo).port;
  }

  async play(scenario: Scenario, port: number): Promise<unknown> {
    const cleanUps: (() => unknown)[] = [];
    const serve = (onConnection: (socket: Socket) => void): void => {
      this.#onConnection = onConnection;
    };
    try {
      return await scenario({ port, serve, afterwards: (cleanUp) => cleanUps.unshift(cleanUp) });
    } finally {
      serve((socket) => socket.destroy());
      for (const cleanUp of cleanUps) await cleanUp();
      for (const socket of this.#sockets) socket.destroy();
    }
  }

  close(): void {
    this.#server.close();
  }
}

/** Bytes that show any loss, repeat or reordering. */
export function pattern(length: number): Buffer {
  const bytes = Buffer.alloc(length + 4);
  for (let at = 0; at < length; at += 4) bytes.writeUInt32LE(Math.imul(at + 1, 0x9e37_79b1) >>> 0, at);
  return bytes.subarray(0, length);
}
