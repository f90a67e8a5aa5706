// The sidecar's end of the stream. While the stream is down, everything stays as it was last heard.
import { readFileSync } from "node:fs";
import type { Duplex } from "node:stream";
import { type Logger, messageOf } from "../../shared/log.ts";
import { PkiError, type PkiErrorCode } from "../../shared/pki/errors.ts";
import { backoffMs } from "../../shared/pki/renewal.ts";
import type { SidecarBootstrap } from "../../shared/protocol/bootstrap.ts";
import type { ProxyConfig, ServiceKey } from "../../shared/protocol/config.ts";
import { ConfigAssembler } from "../../shared/protocol/config-changes.ts";
import {
  type ControllerMessage,
  type Holding,
  MAX_CONTROLLER_MESSAGE_BYTES,
  PROTOCOL_VERSIONS,
  type SidecarMessage,
} from "../../shared/protocol/messages.ts";
import { MessageStream } from "../../shared/protocol/stream.ts";
import { connect } from "../../shared/tls/node/index.ts";
import { VERSION } from "../../shared/version.ts";
import { type ControllerLink, Keyring } from "../identity/keyring.ts";
import { MeshTrust } from "../identity/mesh-trust.ts";
import { KnownRoots } from "./known-roots.ts";

/** From dialling to the controller's welcome. Generous, since a restarted controller meets every proxy at once. */
const JOIN_TIMEOUT_MS = 30_000;
/** A dial into a black hole, such as the address of a pod that has just gone, is given up sooner. */
const DIAL_TIMEOUT_MS = 10_000;
export const MAX_BACKOFF_MS = 5000;
/** A stream that ends sooner than this counts as a failure, so that a fault after the welcome cannot cause a loop. */
const STEADY_MS = 2000;
const LOOKUP_TIMEOUT_MS = 2000;
const MAX_LOOKUPS_AT_ONCE = 1024;

export interface ControlStatus {
  readonly connected: boolean;
  /** When the controller was last heard; undefined if it never was. */
  readonly lastContact: number | undefined;
  /** Since when the state may be stale; undefined while connected. */
  readonly disconnectedSince: number | undefined;
  /** Why there is no connection. */
  readonly error: string | undefined;
}

export interface ClientOptions {
  bootstrap: SidecarBootstrap;
  log: Logger;
  /** Unchanged sections and services keep their object identity. It is acknowledged when this returns. */
  onConfig(config: ProxyConfig): void;
}

type Stream = MessageStream<ControllerMessage, SidecarMessage>;

export class ControlClient implements ControlStatus, ControllerLink {
  readonly keyring: Keyring;
  disconnectedSince: number | undefined = Date.now();
  error: string | undefined;
  readonly #options: ClientOptions;
  readonly #knownRoots: KnownRoots;
  readonly #requests = new Map<number, PromiseWithResolvers<string>>();
  readonly #lookups = new Map<number, (service: ServiceKey | undefined) => void>();
  #lastLookup = 0;
  #socket: Duplex | undefined;
  #stream: Stream | undefined;
  #assembler = new ConfigAssembler();
  #config: ProxyConfig | undefined;
  #lastContact: number | undefined;
  #welcomedAt = 0;
  #failures = 0;
  #timer: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(options: ClientOptions) {
    this.#options = options;
    this.#knownRoots = new KnownRoots(options.bootstrap, options.log);
    this.keyring = new Keyring(this, options.log);
    this.#dial();
  }

  get connected(): boolean {
    return this.disconnectedSince === undefined;
  }

  get lastContact(): number | undefined {
    return this.connected ? this.#stream?.lastHeard : this.#lastContact;
  }

  requestCertificate(message: Extract<SidecarMessage, { type: "csr" }>, signal?: AbortSignal): Promise<string> {
    if (!this.connected) return Promise.reject(this.#unreachable());
    const answer = Promise.withResolvers<string>();
    this.#requests.set(message.request, answer);
    signal?.addEventListener("abort", () => answer.reject(signal.reason), { once: true });
    this.#stream?.send(message);
    return answer.promise.finally(() => this.#requests.delete(message.request));
  }

  lookup(address: string, port: number): Promise<ServiceKey | undefined> {
    if (!this.connected || this.#lookups.size >= MAX_LOOKUPS_AT_ONCE) return Promise.resolve(undefined);
    const request = ++this.#lastLookup;
    return new Promise((resolve) => {
      const finish = (service?: ServiceKey): void => {
        clearTimeout(timer);
        this.#lookups.delete(request);
        resolve(service);
      };
      const timer = setTimeout(finish, LOOKUP_TIMEOUT_MS);
      this.#lookups.set(request, finish);
      this.#stream?.send({ type: "lookup", request, address, port });
    });
  }

  report(holding: Holding): void {
    if (this.connected) this.#stream?.send({ type: "holding", ...holding });
  }

  close(): void {
    this.#closed = true;
    clearTimeout(this.#timer);
    this.keyring.close();
    if (this.#stream) this.#stream.close();
    else this.#socket?.destroy();
  }

  #dial(): void {
    const { controller, tokenFile } = this.#options.bootstrap;
    const { host, port, serverName } = controller;
    try {
      const token = readFileSync(tokenFile, "utf8").trim();
      const socket = connect({ host, port, servername: serverName, ca: this.#knownRoots.newest() });
      this.#socket = socket;
      this.#giveUpAfter(DIAL_TIMEOUT_MS, socket);
      socket.on("error", (error: Error) => this.#lost(socket, error));
      socket.once("close", () => this.#lost(socket, undefined));
      socket.once("secureConnect", () => this.#greet(socket, token));
    } catch (error) {
      this.#retry(messageOf(error));
    }
  }

  #giveUpAfter(ms: number, socket: Duplex): void {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => socket.destroy(new Error(`no answer within ${ms / 1000} s`)), ms);
  }

  #greet(socket: Duplex, token: string): void {
    this.#giveUpAfter(JOIN_TIMEOUT_MS, socket);
    this.#assembler = new ConfigAssembler(this.#config);
    const stream: Stream = new MessageStream(socket, {
      maxMessageBytes: MAX_CONTROLLER_MESSAGE_BYTES,
      onMessage: (message) => this.#receive(stream, message),
      onClose: (error) => this.#lost(socket, error),
    });
    this.#stream = stream;
    const epoch = this.keyring.trust?.epoch ?? 0;
    stream.send({ type: "hello", versions: PROTOCOL_VERSIONS, release: VERSION, token, epoch });
  }

  #receive(stream: Stream, message: ControllerMessage): void {
    switch (message.type) {
      case "welcome":
        clearTimeout(this.#timer);
        this.disconnectedSince = this.error = undefined;
        this.#welcomedAt = performance.now();
        this.#options.log.info("connected to the controller", { protocol: message.version });
        break;
      case "goodbye":
        stream.close(new Error(`${message.code}: ${message.message}`));
        break;
      case "trust": {
        const known = this.keyring.trust;
        const trust = known?.epoch === message.trust.epoch ? known : new MeshTrust(message.trust);
        this.#knownRoots.remember(message.trust);
        this.keyring.setTrust(trust, message.terms);
        break;
      }
      case "revoked":
        this.keyring.setRevoked(message.revoked);
        break;
      case "certificate":
        this.#requests.get(message.request)?.resolve(message.chain);
        break;
      case "denied": {
        const error = new PkiError(message.code as PkiErrorCode, message.message, { keyType: message.keyType });
        this.#requests.get(message.request)?.reject(error);
        break;
      }
      case "found":
        this.#lookups.get(message.request)?.(message.service);
        break;
      case "services":
        this.#assembler.stage(message);
        break;
      case "config":
        this.#config = this.#assembler.commit(message);
        stream.send({ type: "ack", sequence: message.sequence, error: this.#apply(this.#config) });
        break;
    }
  }

  /** Says what went wrong, if anything did. */
  #apply(config: ProxyConfig): string | undefined {
    try {
      this.#options.onConfig(config);
      return undefined;
    } catch (error) {
      this.#options.log.error("cannot apply the configuration", { error: messageOf(error) });
      return messageOf(error).slice(0, 1000);
    }
  }

  #lost(socket: Duplex, error: Error | undefined): void {
    if (socket !== this.#socket) return;
    if (this.connected) {
      this.#lastContact = this.#stream?.lastHeard;
      this.disconnectedSince = Date.now();
      if (performance.now() - this.#welcomedAt > STEADY_MS) this.#failures = 0;
    }
    this.#socket = this.#stream = undefined;
    this.#retry(error?.message ?? "the controller closed the connection");
    for (const request of this.#requests.values()) request.reject(this.#unreachable());
    for (const finish of this.#lookups.values()) finish(undefined);
  }

  #retry(reason: string): void {
    clearTimeout(this.#timer);
    if (this.#closed) return;
    const { host, port } = this.#options.bootstrap.controller;
    const retryInMs = backoffMs(++this.#failures, Math.random, MAX_BACKOFF_MS);
    const level = reason === this.error ? "debug" : "warn";
    this.#options.log[level]("no connection to the controller", { address: `${host}:${port}`, reason, retryInMs });
    this.error = reason;
    this.#timer = setTimeout(() => this.#dial(), retryInMs);
  }

  #unreachable(): PkiError {
    return new PkiError("ISSUER_UNAVAILABLE", `there is no connection to the controller: ${this.error}`);
  }
}
