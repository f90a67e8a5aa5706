// usage: worker.ts CONTENDER full|resumed|RECORD_BYTES SECONDS, in a folder of certificates.
// Prints operations per second of this process's CPU time, that of its compiler and collector threads included.
// A handshake is both of its sides, and one byte from the server. A record is sealed by one side and opened by the other.
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { duplexPair } from "node:stream";
import nodeTls from "node:tls";
import { nativeProvider } from "../../../shared/crypto/native.ts";
import * as tls from "../../../shared/tls/index.ts";

const [contender, work, seconds] = process.argv.slice(2) as [string, string, string];
const files = { cert: readFileSync("leaf.crt"), key: readFileSync("leaf.key"), ca: readFileSync("ca.crt") };
const resuming = work === "resumed";
const recordBytes = Number(work);

type Operation = () => unknown;

function expectResumed(resumed: boolean | undefined): void {
  if (resumed !== resuming) throw new Error(`the handshake was not ${work}`);
}

class Side implements tls.TlsCallbacks {
  connection!: tls.TlsConnection;
  other!: Side;
  received = 0;

  send(bytes: Uint8Array): void {
    this.other.connection.receive(bytes);
  }
  secure(): void {}
  data(_: Uint8Array, start: number, end: number): void {
    this.received += end - start;
  }
  end(): void {}
  error(error: Error): void {
    throw new Error(error.message);
  }
}

function postern(provider: tls.CryptoProvider, cold = false): Operation {
  const roots = tls.readCertificates(files.ca);
  const fresh: tls.CommonOptions["roots"] = {
    verify: (...args) => new tls.TrustBundle(roots, provider).verify(...args),
  };
  const common: tls.CommonOptions = {
    provider,
    certificates: [tls.loadCertificate(provider, files)],
    roots: cold ? fresh : new tls.TrustBundle(roots, provider),
    groups: ["X25519MLKEM768"],
  };
  const ofClient = { ...common, serverName: "bench.test", sessions: resuming ? new tls.SessionCache() : undefined };
  const tickets = resuming ? new tls.TicketKeys(provider) : undefined;
  const ofServer: tls.ServerOptions = { ...common, clientAuth: "require-and-verify", tickets };
  const handshake = (): Side => {
    const [client, server] = [new Side(), new Side()];
    Object.assign(client, { other: server, connection: tls.createClient(ofClient, client) });
    Object.assign(server, { other: client, connection: tls.createServer(ofServer, server) });
    client.connection.start();
    server.connection.write(Uint8Array.of(1));
    return client;
  };

  const first = handshake();
  if (!recordBytes) {
    return () => {
      const { connection, other } = handshake();
      expectResumed(connection.state?.resumed);
      connection.destroy();
      other.connection.destroy();
    };
  }
  const [plaintext, slab] = [Buffer.alloc(recordBytes), Buffer.alloc(recordBytes + tls.RECORD_OVERHEAD)];
  return () => {
    first.other.received = 0;
    slab.set(plaintext, tls.RECORD_HEADER_LENGTH);
    first.other.connection.receive(slab, 0, first.connection.seal(slab, 0, recordBytes));
    first.connection.rekeyIfDue();
    if (first.other.received !== recordBytes) throw new Error("a record was lost");
  };
}

/** node:tls cannot be told to send no tickets, so its full handshakes include two. It resumes with one ticket throughout. */
async function node(): Promise<Operation> {
  const common = { ...files, ecdhCurve: "X25519MLKEM768", ciphers: "TLS_AES_128_GCM_SHA256" };
  const secureContext = nodeTls.createSecureContext(common);
  const server = nodeTls.createServer({ ...common, requestCert: true }, (socket) => socket.write("1"));
  let session: Buffer | undefined;
  const handshake = async (): Promise<boolean> => {
    const [near, far] = duplexPair();
    server.emit("connection", far);
    const client = nodeTls.connect({ socket: near, secureContext, servername: "bench.test", session });
    const ticket = resuming && !session && once(client, "session");
    await once(client, "data");
    if (ticket) [session] = await ticket;
    const resumed = client.isSessionReused();
    client.destroy();
    far.destroy();
    return resumed;
  };
  await handshake();
  return async () => expectResumed(await handshake());
}

function cpuSeconds(): number {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1e6;
}

async function rate(operation: Operation): Promise<number> {
  const batch = recordBytes ? 1000 : 10;
  const start = cpuSeconds();
  let count = 0;
  while (cpuSeconds() - start < Number(seconds)) {
    for (let i = 0; i < batch; i++) {
      const pending = operation();
      if (pending) await pending;
    }
    count += batch;
    // Finalizers run between turns, and their cost belongs in the figure.
    await new Promise(setImmediate);
  }
  return count / (cpuSeconds() - start);
}

const CONTENDERS: Record<string, () => Operation | Promise<Operation>> = {
  native: () => postern(nativeProvider),
  cold: () => postern(nativeProvider, true),
  portable: () => postern(tls.portableProvider),
  node,
};
const operation = await CONTENDERS[contender]!();
// V8 goes on compiling for the first ten thousand handshakes or so, and these passes leave that out.
for (let pass = 0; pass < (recordBytes || contender === "portable" ? 1 : 15); pass++) await rate(operation);
console.log(await rate(operation));
