// Two connections joined in memory, with the bytes between them in the test's hands.
import { nativeProvider } from "../../crypto/native.ts";
import type { CryptoProvider } from "../../crypto/provider.ts";
import { type CertificateOptions, makeCa, type TestCa } from "../../pki/testing/index.ts";
import { TrustBundle } from "../../pki/trust.ts";
import { createClient } from "../client.ts";
import { Connection } from "../connection.ts";
import type { TlsError } from "../errors.ts";
import { clientHandshake } from "../handshake/client.ts";
import type { HandshakeContext } from "../handshake/context.ts";
import { serverHandshake } from "../handshake/server.ts";
import { createServer } from "../server.ts";
import type { CertifiedKey, ClientOptions, ServerOptions, TlsCallbacks, TlsConnection } from "../types.ts";

export const ca = makeCa();
export const SERVER_NAME = "server.test";
export const SERVER_ID = "spiffe://cluster.local/api/shop";
export const CLIENT_ID = "spiffe://cluster.local/web/shop";

export function certified(options: CertificateOptions, issuer: TestCa = ca, provider = nativeProvider): CertifiedKey {
  const { chain, privateKey } = issuer.leaf(options);
  return { chain, key: provider.importPrivateKey(privateKey.pkcs8) };
}

export function trusting(...authorities: TestCa[]): TrustBundle {
  return new TrustBundle(
    authorities.map(({ root }) => root),
    nativeProvider,
  );
}

/** Options for a mutual handshake that succeeds. */
export function mutual(provider: CryptoProvider = nativeProvider, keys: CertificateOptions = {}) {
  const common = { provider, roots: new TrustBundle([ca.root], provider) };
  const client: ClientOptions = {
    ...common,
    serverName: SERVER_NAME,
    certificates: [certified({ ...keys, uris: [CLIENT_ID] }, ca, provider)],
  };
  const server: ServerOptions = {
    ...common,
    clientAuth: "require-and-verify",
    certificates: [certified({ ...keys, dnsNames: [SERVER_NAME], uris: [SERVER_ID] }, ca, provider)],
  };
  return { client, server };
}

/** One connection, and everything that it has told its callbacks. */
export class End implements TlsCallbacks {
  connection!: TlsConnection;
  /** Not yet delivered. */
  outbox: Uint8Array[] = [];
  sent: Uint8Array[] = [];
  chunks: Buffer[] = [];
  events: string[] = [];
  failure: TlsError | undefined;
  onEvent = () => {};

  get received(): Buffer {
    return Buffer.concat(this.chunks);
  }

  get state() {
    return this.connection.state;
  }

  get settled(): boolean {
    return this.events.length > 0;
  }

  send(bytes: Uint8Array) {
    this.outbox.push(bytes);
    this.sent.push(new Uint8Array(bytes));
    this.onEvent();
  }

  secure() {
    this.#note("secure");
  }

  data(buffer: Uint8Array, start: number, end: number) {
    this.chunks.push(Buffer.from(buffer.subarray(start, end)));
  }

  end() {
    this.#note("end");
  }

  error(error: TlsError) {
    this.failure = error;
    this.#note("error");
  }

  takeOutbox(): Buffer {
    return Buffer.concat(this.outbox.splice(0));
  }

  #note(event: string) {
    this.events.push(event);
    this.onEvent();
  }
}

/** Reaches into one side's handshake before it starts, to make that side misbehave. */
export type Meddle = (context: HandshakeContext) => void;

export function clientEnd(options: ClientOptions, meddle?: Meddle): End {
  const end = new End();
  end.connection = meddle ? new Connection(options, meddled(clientHandshake, meddle), end) : createClient(options, end);
  return end;
}

export function serverEnd(options: ServerOptions, meddle?: Meddle): End {
  const end = new End();
  end.connection = meddle ? new Connection(options, meddled(serverHandshake, meddle), end) : createServer(options, end);
  return end;
}

function meddled<Options, Result>(handshake: (context: HandshakeContext, options: Options) => Result, meddle: Meddle) {
  return (context: HandshakeContext, options: Options) => {
    meddle(context);
    return handshake(context, options);
  };
}

export class Pair {
  readonly client: End;
  readonly server: End;
  deliver = (to: End, bytes: Buffer): void => void to.connection.receive(bytes);

  constructor(client: End, server: End) {
    this.client = client;
    this.server = server;
  }

  /** Carries bytes both ways until there are none. */
  pump(): this {
    this.client.connection.start();
    while (this.client.outbox.length + this.server.outbox.length > 0) {
      this.deliver(this.server, this.client.takeOutbox());
      this.deliver(this.client, this.server.takeOutbox());
    }
    return this;
  }

  /** The same, for handshakes that wait for promises. */
  async settle(): Promise<this> {
    while (!(this.pump().client.settled && this.server.settled)) {
      await new Promise<void>((resolve) => {
        this.client.onEvent = resolve;
        this.server.onEvent = resolve;
      });
    }
    return this;
  }

  /** Sends a text each way, and returns what each side has received in all. */
  exchange(ping = "ping", pong = "pong"): [string, string] {
    this.client.connection.write(Buffer.from(ping));
    this.server.connection.write(Buffer.from(pong));
    this.pump();
    return [this.server.received.toString(), this.client.received.toString()];
  }
}

export function pair(client: ClientOptions, server: ServerOptions): Pair {
  return new Pair(clientEnd(client), serverEnd(server));
}

export function handshake(client: ClientOptions, server: ServerOptions): Pair {
  return pair(client, server).pump();
}

export function splitRecords(bytes: Uint8Array): Buffer[] {
  const records: Buffer[] = [];
  for (let rest = Buffer.from(bytes); rest.length > 0; rest = rest.subarray(records.at(-1)!.length)) {
    records.push(rest.subarray(0, 5 + rest.readUInt16BE(3)));
  }
  return records;
}
