// The controller's end of the stream: it listens, and lets in the sidecars that prove who they are.
import { once } from "node:events";
import type { AddressInfo, Socket } from "node:net";
import type { Duplex } from "node:stream";
import type { Registry } from "prom-client";
import { nativeProvider } from "../../shared/crypto/native.ts";
import { messageOf } from "../../shared/log.ts";
import {
  type GoodbyeCode,
  MAX_SIDECAR_MESSAGE_BYTES,
  PROTOCOL_VERSIONS,
  type SidecarMessage,
} from "../../shared/protocol/messages.ts";
import { MessageStream } from "../../shared/protocol/stream.ts";
import { createServer } from "../../shared/tls/node/index.ts";
import type { CertifiedKey } from "../../shared/tls/types.ts";
import { meshSettings, TokenRefused } from "../store/store.ts";
import type { MeshWorkload } from "../store/workloads.ts";
import { checkIncoming } from "./incoming.ts";
import { createLimiter } from "./limiter.ts";
import { createProxyMetrics } from "./metrics.ts";
import type { Session, SidecarStream } from "./session.ts";
import { Sessions, type SessionsOptions, sayGoodbye } from "./sessions.ts";

const HANDSHAKE_TIMEOUT_MS = 30_000;
const HELLO_TIMEOUT_MS = 10_000;
/** Streams that have not yet proved who they are. */
const MAX_STRANGERS = 4096;
const MAX_CONNECTIONS = 32_768;
const MAX_TOKEN_CHECKS_AT_ONCE = 32;
const BACKLOG = 4096;

export interface ProxyServerOptions extends Omit<SessionsOptions, "metrics"> {
  registry: Registry;
  host: string;
  port: number;
  /** The name that sidecars expect in the controller's certificate. */
  serverName: string;
}

export interface ProxyServer {
  readonly port: number;
  close(): Promise<void>;
}

export async function startProxyServer(options: ProxyServerOptions): Promise<ProxyServer> {
  const { roots, host, port, serverName, log } = options;
  let certificate: CertifiedKey | undefined;
  await roots.serve({ dnsNames: [serverName] }, ({ credential: { chain, key } }) => {
    certificate = { chain, key: nativeProvider.importPrivateKey(key.pkcs8) };
  });

  const door = new Door({ ...options, metrics: createProxyMetrics(options.registry) });
  const sockets = new Set<Socket>();
  const server = createServer({
    handshakeTimeout: HANDSHAKE_TIMEOUT_MS,
    tls: { getCertificate: () => certificate, tickets: undefined },
  });
  server.maxConnections = MAX_CONNECTIONS;
  server.on("connection", (socket: Socket) => {
    sockets.add(socket);
    socket.setNoDelay(true).once("close", () => sockets.delete(socket));
  });
  server.on("secureConnection", (socket: Duplex) => door.open(socket));
  server.on("tlsClientError", (error: Error) => log.debug("a sidecar's handshake failed", { error: error.message }));
  try {
    await once(server.listen({ host, port, backlog: BACKLOG }), "listening");
  } catch (error) {
    door.close();
    throw new Error(`cannot listen for sidecars on ${host}:${port}: ${messageOf(error)}`);
  }
  server.on("error", (error: Error) => log.error("cannot accept a sidecar", { error: error.message }));

  return {
    port: (server.address() as AddressInfo).port,
    async close() {
      const closed = once(server.close(), "close");
      door.close();
      const force = setTimeout(() => {
        for (const socket of sockets) socket.destroy();
      }, 200);
      await closed;
      clearTimeout(force);
    },
  };
}

class Refusal extends Error {
  readonly code: GoodbyeCode;

  constructor(code: GoodbyeCode, message: string) {
    super(message);
    this.code = code;
  }
}

/** Takes each stream from its hello to a session. */
class Door {
  readonly #options: SessionsOptions;
  readonly #sessions: Sessions;
  readonly #streams = new Set<SidecarStream>();
  readonly #strangers = new Set<SidecarStream>();
  readonly #limit = createLimiter(MAX_TOKEN_CHECKS_AT_ONCE);
  /** Counted apart from the strangers, since a check outlives a stream that hangs up. */
  #checking = 0;

  constructor(options: SessionsOptions) {
    this.#options = options;
    this.#sessions = new Sessions(options);
  }

  open(socket: Duplex): void {
    const { metrics, log } = this.#options;
    let session: Session | undefined;
    let greeted = false;
    const refuse = (error: unknown, fallback: GoodbyeCode): void => {
      if (stream.closed) return;
      const code = error instanceof Refusal ? error.code : error instanceof TokenRefused ? "TOKEN_REFUSED" : fallback;
      const from = session?.workload.key ?? (socket as Partial<Socket>).remoteAddress;
      metrics.refused.inc({ code });
      log.warn("refused a sidecar", { from, code, error: messageOf(error) });
      sayGoodbye(stream, code, messageOf(error));
    };
    const admit = async (hello: Extract<SidecarMessage, { type: "hello" }>): Promise<void> => {
      const version = pickVersion(hello.versions);
      const workload = await this.#authenticate(hello, stream);
      if (!workload || stream.closed) return;
      this.#checkRoom(workload);
      this.#strangers.delete(stream);
      if (hello.epoch > 0) metrics.reconnects.inc();
      log.debug("a proxy connected", { proxy: workload.key, release: hello.release });
      stream.send({ type: "welcome", version });
      session = this.#sessions.add(workload, stream);
    };

    const deadline = setTimeout(() => refuse(new Error("no hello came"), "BAD_MESSAGE"), HELLO_TIMEOUT_MS);
    const stream: SidecarStream = new MessageStream(socket, {
      maxMessageBytes: MAX_SIDECAR_MESSAGE_BYTES,
      onMessage(raw) {
        const message = checkIncoming(raw);
        if (!message) return;
        metrics.requests.inc({ type: message.type });
        if (session) return session.receive(message);
        if (greeted || message.type !== "hello") throw new Error(`a ${message.type} message came before the welcome`);
        greeted = true;
        clearTimeout(deadline);
        admit(message).catch((error) => refuse(error, "UNAVAILABLE"));
      },
      onFault: (error) => refuse(error, "BAD_MESSAGE"),
      onClose: (error) => {
        clearTimeout(deadline);
        this.#streams.delete(stream);
        this.#strangers.delete(stream);
        if (!session) return;
        this.#sessions.remove(session);
        log.debug("a proxy disconnected", { proxy: session.workload.key, error: error?.message });
      },
    });
    this.#streams.add(stream);
    if (Math.max(this.#strangers.add(stream).size, this.#checking) > MAX_STRANGERS) {
      refuse(new Error(`${MAX_STRANGERS} sidecars are waiting to be let in`), "UNAVAILABLE");
    }
  }

  close(): void {
    this.#sessions.close();
    for (const stream of this.#streams) sayGoodbye(stream, "UNAVAILABLE", "the controller is stopping");
  }

  async #authenticate(
    { token, epoch }: Extract<SidecarMessage, { type: "hello" }>,
    stream: SidecarStream,
  ): Promise<MeshWorkload | undefined> {
    const { store, roots } = this.#options;
    this.#checking++;
    const workload = await this.#limit(async () => (stream.closed ? undefined : store.authenticate(token))).finally(
      () => this.#checking--,
    );
    // A replica that is behind must not take a sidecar back to roots that it has left.
    if (workload && epoch > roots.view.current.epoch) await roots.view.refresh();
    return workload;
  }

  #checkRoom(workload: MeshWorkload): void {
    const limit = meshSettings(this.#options.store).sidecar.maxDataPlaneConnections;
    if (limit === 0 || this.#sessions.countOthers(workload) < limit) return;
    this.#options.metrics.overLimit.inc();
    throw new Refusal("TOO_MANY_PROXIES", `this replica has ${limit} proxies; raise sidecar.maxDataPlaneConnections`);
  }
}

function pickVersion(offered: readonly number[]): number {
  const version = PROTOCOL_VERSIONS.findLast((known) => offered.includes(known));
  if (version !== undefined) return version;
  const versions = `the sidecar speaks protocol ${offered.join(", ")}, and the controller ${PROTOCOL_VERSIONS.join(", ")}`;
  throw new Refusal("VERSION_UNSUPPORTED", `${versions}; upgrade the controller, or restart the pod`);
}
