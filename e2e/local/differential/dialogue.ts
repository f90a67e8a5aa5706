// Exchanges written byte for byte, with each end waiting for the other.
import { createHash } from "node:crypto";
import { connect, type Socket } from "node:net";
import type { Scenario, Stage } from "./scenario.ts";

const DEADLINE_MS = 20_000;
/** The one thing that the mesh is meant to add. */
const CLIENT_CERT = /x-forwarded-client-cert: [^\r\n]*\r?\n/gi;

/** Short enough for a failure to be read. */
export function brief(content: string | Buffer): string {
  const text = typeof content === "string" ? content : content.toString("latin1");
  if (text.length <= 600) return text;
  return `${text.slice(0, 300)}… ${text.length} bytes, ${createHash("sha256").update(text, "latin1").digest("hex")}`;
}

/** A client, or the app. The app answers on the connection that it last heard from. */
export class Party {
  socket: Socket | undefined;
  /** In the order in which they were first heard from. */
  readonly #connections: Socket[] = [];
  readonly #endings = new Map<Socket, string>();
  readonly #name: string;
  readonly #transcript: string[];
  #input = "";
  #wake = (): void => {};

  constructor(name: string, transcript: string[]) {
    this.#name = name;
    this.#transcript = transcript;
  }

  adopt(socket: Socket): void {
    this.socket ??= socket;
    const ended = (how: string): void => {
      if (!this.#endings.has(socket)) this.#endings.set(socket, how);
      this.#wake();
    };
    socket.on("end", () => ended("the end")).on("error", (error: NodeJS.ErrnoException) => ended(`${error.code}`));
    socket.on("data", (bytes: Buffer) => {
      this.socket = socket;
      if (!this.#connections.includes(socket)) this.#connections.push(socket);
      this.#input += bytes.toString("latin1");
      this.#wake();
    });
    this.#wake();
  }

  send(text: string): void {
    this.socket!.write(text, "latin1");
  }

  /** Reads as many bytes as `expected` has. What they are goes in the transcript. */
  async read(expected: string): Promise<void> {
    await this.#until(JSON.stringify(brief(expected)), () => {
      if (this.#input.length < expected.length) return false;
      if (this.#name === "app") this.#input = this.#input.replace(CLIENT_CERT, "");
      return this.#input.length >= expected.length;
    });
    this.note(`read ${brief(this.#input.slice(0, expected.length))}`);
    this.#input = this.#input.slice(expected.length);
  }

  /** Reads a head that has nothing behind it, and leaves it out of the transcript. */
  async takeHead(): Promise<string> {
    await this.#until("a head", () => /\n\r?\n/.test(this.#input));
    const head = this.#input.replace(CLIENT_CERT, "");
    this.#input = "";
    return head;
  }

  /** Waits until nothing more can come, and notes what was left and how it ended. */
  async readToEnd(): Promise<void> {
    this.note(`read ${await this.#ending()} after ${JSON.stringify(brief(this.#input))}`);
  }

  /** For where an end and a reset mean the same: both cut short a message that has a length. */
  async readToBreak(): Promise<void> {
    await this.#ending();
    this.note(`was cut off after ${JSON.stringify(brief(this.#input))}`);
  }

  connected(): Promise<void> {
    return this.#until("a connection", () => this.socket !== undefined);
  }

  noteConnection(): void {
    this.note(`is on connection ${this.#connections.indexOf(this.socket!)}`);
  }

  note(event: string): void {
    this.#transcript.push(`${this.#name} ${event}`);
  }

  async #ending(): Promise<string> {
    await this.#until("the end", () => this.#endings.has(this.socket!));
    return this.#endings.get(this.socket!)!;
  }

  #until(what: string, done: () => boolean): Promise<void> {
    return new Promise((resolve, reject) => {
      const timer = setTimeout(() => {
        const state = `${JSON.stringify(brief(this.#input))} and ${this.#endings.get(this.socket!) ?? "no end"}`;
        reject(new Error(`${this.#name} waited for ${what}, and has ${state}\n${this.#transcript.join("\n")}`));
      }, DEADLINE_MS);
      this.#wake = () => {
        if (!done()) return;
        this.#wake = () => {};
        clearTimeout(timer);
        resolve();
      };
      this.#wake();
    });
  }
}

export class Dialogue {
  readonly transcript: string[] = [];
  readonly app: Party = new Party("app", this.transcript);
  client: Party;
  readonly #stage: Stage;

  constructor(stage: Stage) {
    this.#stage = stage;
    stage.serve((socket) => this.app.adopt(socket));
    this.client = this.dial();
  }

  dial(): Party {
    const client = new Party("client", this.transcript);
    client.adopt(connect({ host: "127.0.0.1", port: this.#stage.port, allowHalfOpen: true, noDelay: true }));
    this.#stage.afterwards(() => client.socket!.destroy());
    return client;
  }

  /** The client sends, and the app reads it. */
  ask(text: string): Promise<void> {
    this.client.send(text);
    return this.app.read(text);
  }

  /** The app sends, and the client reads it. */
  answer(text: string): Promise<void> {
    this.app.send(text);
    return this.client.read(text);
  }

  clientEnds(): Promise<void> {
    this.client.socket!.end();
    return this.app.readToEnd();
  }

  appEnds(): Promise<void> {
    this.app.socket!.end();
    return this.client.readToEnd();
  }
}

export function dialogue(script: (dialogue: Dialogue) => Promise<unknown>): Scenario {
  return async (stage) => {
    const played = new Dialogue(stage);
    await script(played);
    return played.transcript;
  };
}

/** The client and the app speak in turn, the client first. An empty turn is skipped. */
export function turns(...texts: string[]): Scenario {
  return dialogue(async (d) => {
    if (texts[0] === "") await d.app.connected();
    for (const [turn, text] of texts.entries()) if (text) await (turn % 2 === 0 ? d.ask(text) : d.answer(text));
  });
}
