// A sidecar as the controller sees it: the real protocol, token, keyring and back-off. It only searches its
// configuration, since thousands of them share the machine with the controller.
import { inflateRawSync } from "node:zlib";
import { createLogger } from "../../../shared/log.ts";
import { PkiError, type PkiErrorCode } from "../../../shared/pki/errors.ts";
import { backoffMs } from "../../../shared/pki/renewal.ts";
import { encodeFrame, HEARTBEAT_FRAME } from "../../../shared/protocol/frames.ts";
import {
  type ControllerMessage,
  PROTOCOL_VERSIONS,
  type SidecarMessage,
  type Trust,
} from "../../../shared/protocol/messages.ts";
import { HEARTBEAT_MS } from "../../../shared/protocol/stream.ts";
import { trustPem } from "../../../shared/protocol/trust-file.ts";
import { connect, type TlsSocket } from "../../../shared/tls/node/index.ts";
import { MAX_BACKOFF_MS } from "../../../sidecar/control/client.ts";
import { Keyring } from "../../../sidecar/identity/keyring.ts";
import { MeshTrust } from "../../../sidecar/identity/mesh-trust.ts";

const silent = createLogger("sidecar", () => {});

/** What every sidecar knows alike, kept once. */
export class Fleet {
  readonly host: string;
  pem: string;
  #trust: MeshTrust | undefined;

  constructor(host: string, pem: string) {
    this.host = host;
    this.pem = pem;
  }

  learn(trust: Trust): MeshTrust {
    if (this.#trust?.epoch !== trust.epoch) {
      this.#trust = new MeshTrust(trust);
      this.pem = trustPem(trust);
    }
    return this.#trust;
  }
}

export class SimulatedSidecar {
  /** When it first acknowledged a configuration on the stream that it has now. */
  configuredAt: number | undefined;
  readonly keyring: Keyring;
  readonly #fleet: Fleet;
  readonly #token: string;
  readonly #requests = new Map<number, PromiseWithResolvers<string>>();
  readonly #expected = new Map<string, () => void>();
  #arrived: (() => void)[] = [];
  #socket: TlsSocket | undefined;
  #welcomed = false;
  #spoke = false;
  #failures = 0;

  constructor(fleet: Fleet, token: string) {
    this.#fleet = fleet;
    this.#token = token;
    const requestCertificate = (message: Extract<SidecarMessage, { type: "csr" }>): Promise<string> => {
      if (!this.#welcomed) return Promise.reject(new Error("not connected"));
      const answer = Promise.withResolvers<string>();
      this.#requests.set(message.request, answer);
      this.#send(message);
      return answer.promise.finally(() => this.#requests.delete(message.request));
    };
    this.keyring = new Keyring(
      { requestCertificate, report: (holding) => this.#welcomed && this.#send({ type: "holding", ...holding }) },
      silent,
    );
    this.keyring.keep("mesh");
    setInterval(() => {
      if (this.#welcomed && !this.#spoke) this.#socket?.write(HEARTBEAT_FRAME);
      this.#spoke = false;
    }, HEARTBEAT_MS);
    this.#dial();
  }

  /** Calls back when it has acknowledged a configuration that has this text. */
  expect(text: string, acknowledged: () => void): void {
    this.#expected.set(text, acknowledged);
  }

  #dial(): void {
    const { host, pem } = this.#fleet;
    const socket = connect({ host, port: 15128, servername: "osm-controller.osm-system.svc", ca: pem });
    this.#socket = socket;
    const epoch = this.keyring.trust?.epoch ?? 0;
    this.#send({ type: "hello", versions: PROTOCOL_VERSIONS, release: "simulated", token: this.#token, epoch });
    let unread: Buffer = Buffer.alloc(0);
    socket.on("data", (chunk: Buffer) => {
      unread = unread.length > 0 ? Buffer.concat([unread, chunk]) : chunk;
      while (unread.length >= 5 && unread.length >= 5 + unread.readUInt32BE(1)) {
        const end = 5 + unread.readUInt32BE(1);
        this.#receive(unread[0]!, unread.subarray(5, end));
        unread = unread.subarray(end);
      }
    });
    socket.on("error", () => {}).on("end", () => socket.destroy());
    socket.once("close", () => {
      if (this.#welcomed) this.#failures = 0;
      this.#welcomed = false;
      this.configuredAt = undefined;
      for (const request of this.#requests.values()) request.reject(new Error("disconnected"));
      setTimeout(() => this.#dial(), backoffMs(++this.#failures, Math.random, MAX_BACKOFF_MS));
    });
  }

  #receive(kind: number, body: Buffer): void {
    // Only a list of Services is ever large enough to be deflated.
    if (body.length === 0 || (kind === 2 && this.#expected.size === 0)) return;
    const text = (kind === 2 ? inflateRawSync(body) : body).toString("latin1");
    for (const [wanted, acknowledged] of this.#expected) {
      if (text.includes(wanted) && this.#expected.delete(wanted)) this.#arrived.push(acknowledged);
    }
    if (!text.startsWith('{"type":"services"')) this.#handle(JSON.parse(text));
  }

  #handle(message: ControllerMessage): void {
    if (message.type === "welcome") this.#welcomed = true;
    if (message.type === "trust") this.keyring.setTrust(this.#fleet.learn(message.trust), message.terms);
    if (message.type === "certificate") this.#requests.get(message.request)?.resolve(message.chain);
    if (message.type === "denied") {
      this.#requests.get(message.request)?.reject(new PkiError(message.code as PkiErrorCode, message.message));
    }
    if (message.type !== "config") return;
    this.#send({ type: "ack", sequence: message.sequence });
    this.configuredAt ??= performance.now();
    for (const acknowledged of this.#arrived) acknowledged();
    this.#arrived = [];
  }

  #send(message: SidecarMessage): void {
    this.#spoke = true;
    this.#socket?.write(encodeFrame(JSON.stringify(message)));
  }
}
