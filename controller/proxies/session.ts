// One authenticated sidecar: what it has been sent, and what it asks for.
import { type Logger, messageOf } from "../../shared/log.ts";
import { PkiError } from "../../shared/pki/errors.ts";
import { certificatesToPem } from "../../shared/pki/files.ts";
import { CLOCK_SKEW_MS } from "../../shared/pki/issuer.ts";
import type { ProxyConfig } from "../../shared/protocol/config.ts";
import { encodeConfigChange } from "../../shared/protocol/config-changes.ts";
import type { ControllerMessage, Holding, SidecarMessage } from "../../shared/protocol/messages.ts";
import type { MessageStream } from "../../shared/protocol/stream.ts";
import type { Views } from "../config/views.ts";
import type { Roots } from "../roots/index.ts";
import { type ProxyRecord, withReport } from "../roots/ledger-records.ts";
import { trustOf } from "../roots/state.ts";
import type { MeshWorkload } from "../store/workloads.ts";
import { Denial, type Issuance } from "./issuance.ts";
import type { ProxyMetrics } from "./metrics.ts";

/** Requests for certificates: so many in a burst, and one more each second. */
const REQUEST_BURST = 20;
const MAX_REQUESTS_AT_ONCE = 8;

export type SidecarStream = MessageStream<{ type: string }, ControllerMessage>;

export type ProxyViews = Pick<Views, "configFor" | "subscribe" | "meshServiceAt">;

export interface SessionContext {
  roots: Roots;
  issuance: Issuance;
  metrics: ProxyMetrics;
  log: Logger;
  views: ProxyViews;
}

export class Session {
  readonly workload: MeshWorkload;
  readonly stream: SidecarStream;
  readonly #context: SessionContext;
  readonly #ended = new AbortController();
  #trustSent = { epoch: 0, terms: "" };
  #holding: Holding | undefined;
  #config: ProxyConfig | undefined;
  #sequence = 0;
  /** When the oldest change that is not yet sent, and the oldest not yet acknowledged, were made. */
  #changedAt: number | undefined;
  #awaitingSince: number | undefined;
  #requests = { running: 0, allowance: REQUEST_BURST, at: performance.now() };

  constructor(workload: MeshWorkload, stream: SidecarStream, context: SessionContext) {
    this.workload = workload;
    this.stream = stream;
    this.#context = context;
  }

  receive(message: SidecarMessage): void {
    if (message.type === "ack") this.#acknowledged(message);
    else if (message.type === "csr") void this.#answer(message);
    else if (message.type === "holding") this.#report(message);
    else if (message.type === "lookup") this.#lookUp(message);
    else throw new Error("a second hello");
  }

  /** Roots never wait behind configuration: a certificate that follows depends on them. */
  sendTrust(): void {
    const state = this.#context.roots.view.current;
    const terms = this.#context.issuance.termsFor(this.workload);
    const sending = { epoch: state.epoch, terms: JSON.stringify(terms) };
    if (sending.epoch === this.#trustSent.epoch && sending.terms === this.#trustSent.terms) return;
    this.#trustSent = sending;
    this.stream.send({ type: "trust", trust: trustOf(state), terms });
  }

  /** A slow sidecar has one update under way at most, and then gets the sum of the changes that it missed. */
  configChanged(): void {
    this.#changedAt ??= performance.now();
    if (this.#awaitingSince === undefined) this.#sendConfig();
  }

  #sendConfig(): void {
    if (this.stream.closed) return;
    const changedAt = this.#changedAt ?? performance.now();
    this.#changedAt = undefined;
    const next = this.#context.views.configFor(this.workload);
    if (!next) return;
    const frames = encodeConfigChange(this.#config, next, this.#sequence + 1);
    this.#config = next;
    if (!frames) return;
    this.#sequence++;
    this.#awaitingSince ??= changedAt;
    this.stream.sendFrames(frames);
  }

  /** Repeats the last report if the ledger disagrees with it: another replica's late write may have come after it. */
  mend(record: ProxyRecord | undefined): void {
    if (!this.#holding) return;
    const mended = withReport(record, this.workload, this.#holding);
    if (mended.epoch === record?.epoch && mended.held.length === record.held.length) return;
    this.#store(this.#holding);
  }

  end(): void {
    this.#ended.abort(new Error("the sidecar has disconnected"));
  }

  #acknowledged({ sequence, error }: Extract<SidecarMessage, { type: "ack" }>): void {
    if (sequence > this.#sequence || this.#awaitingSince === undefined) throw new Error("an ack of nothing sent");
    if (sequence < this.#sequence) return;
    const { metrics, log } = this.#context;
    const seconds = (performance.now() - this.#awaitingSince) / 1000;
    metrics.updateTime.observe({ resource_type: "config", success: String(error === undefined) }, seconds);
    metrics[error === undefined ? "applied" : "failed"].inc({ type: "config" });
    if (error !== undefined) log.warn("a proxy cannot apply its configuration", { proxy: this.workload.key, error });
    this.#awaitingSince = undefined;
    if (this.#changedAt !== undefined) this.#sendConfig();
  }

  #lookUp({ request, address, port }: Extract<SidecarMessage, { type: "lookup" }>): void {
    const service = this.#context.views.meshServiceAt(address, port);
    if (service) this.#sendConfig();
    this.stream.send({ type: "found", request, service });
  }

  #report({ epoch, certificates, before }: Holding): void {
    // A report can add to what a revocation of its pod covers, so it may claim no more than could have been issued.
    const latest = Date.now() + this.#context.issuance.termsFor(this.workload).lifetimeMs + CLOCK_SKEW_MS;
    const claimed = certificates.map((held) => ({ ...held, notAfter: Math.min(held.notAfter, latest) }));
    this.#holding = { epoch: Math.min(epoch, this.#trustSent.epoch), certificates: claimed, before };
    this.#store(this.#holding);
  }

  /** A revoked pod could otherwise name other proxies' serials as its own. */
  #store(holding: Holding): void {
    if (!this.#context.issuance.isRevoked(this.workload)) this.#context.roots.ledger.report(this.workload, holding);
  }

  async #answer(message: Extract<SidecarMessage, { type: "csr" }>): Promise<void> {
    const { issuance, metrics, log } = this.#context;
    const { request, purpose } = message;
    const stopTimer = metrics.issueTime.startTimer();
    this.#requests.running++;
    try {
      this.#takeAllowance();
      const chain = await issuance.issue(this.workload, message, this.#ended.signal);
      this.sendTrust();
      this.stream.send({ type: "certificate", request, chain: certificatesToPem(chain) });
      stopTimer();
      metrics.issued.inc();
      log.debug("issued a certificate", { proxy: this.workload.key, purpose, serial: chain[0]!.serial });
    } catch (error) {
      if (this.stream.closed) return;
      const code = error instanceof Denial || error instanceof PkiError ? error.code : "ISSUER_UNAVAILABLE";
      const keyType = error instanceof PkiError ? error.keyType : undefined;
      metrics.denied.inc({ code });
      const routine = code === "SIGNER_CHANGED" || code === "KEY_TYPE_REFUSED" || code === "TOO_MANY_REQUESTS";
      log[routine ? "debug" : "warn"]("issued no certificate", {
        proxy: this.workload.key,
        code,
        error: messageOf(error),
      });
      this.stream.send({ type: "denied", request, code, message: messageOf(error), keyType });
    } finally {
      this.#requests.running--;
    }
  }

  #takeAllowance(): void {
    const requests = this.#requests;
    const now = performance.now();
    requests.allowance = Math.min(REQUEST_BURST, requests.allowance + (now - requests.at) / 1000);
    requests.at = now;
    if (requests.allowance < 1 || requests.running > MAX_REQUESTS_AT_ONCE) {
      throw new Denial("TOO_MANY_REQUESTS", `a proxy may ask for ${REQUEST_BURST} certificates, then one a second`);
    }
    requests.allowance--;
  }
}
