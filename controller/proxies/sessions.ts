// The sidecars that are connected to this replica, and the fanning out of changes to them.
import { MeshConfig } from "../../shared/api/mesh-config.ts";
import { Revocation } from "../../shared/api/revocation.ts";
import type { Logger } from "../../shared/log.ts";
import { encodeFrame } from "../../shared/protocol/frames.ts";
import type { GoodbyeCode } from "../../shared/protocol/messages.ts";
import type { Roots } from "../roots/index.ts";
import { listRevoked, revocationsOf } from "../roots/revocations.ts";
import type { Store } from "../store/store.ts";
import { type MeshWorkload, subscribeToWorkloads } from "../store/workloads.ts";
import { Issuance } from "./issuance.ts";
import type { ProxyMetrics } from "./metrics.ts";
import { type ProxyViews, Session, type SessionContext, type SidecarStream } from "./session.ts";

const MEND_MS = 5000;

export interface SessionsOptions {
  store: Store;
  roots: Roots;
  views: ProxyViews;
  metrics: ProxyMetrics;
  log: Logger;
}

export function sayGoodbye(stream: SidecarStream, code: GoodbyeCode, message: string): void {
  stream.send({ type: "goodbye", code, message });
  stream.close();
}

export class Sessions {
  readonly #options: SessionsOptions;
  readonly #context: SessionContext;
  /** By the workload's UID. */
  readonly #sessions = new Map<string, { session: Session; unsubscribe(): void }>();
  readonly #stops: (() => void)[];
  #revoked: Buffer = Buffer.alloc(0);

  constructor(options: SessionsOptions) {
    const { store, roots, views, metrics, log } = options;
    this.#options = options;
    this.#context = {
      roots,
      metrics,
      log,
      issuance: new Issuance(store, roots),
      views,
    };
    const sendTrust = (): void => this.#each((session) => session.sendTrust());
    const mender = setInterval(() => this.#mend(), MEND_MS);
    this.#stops = [
      roots.view.subscribe(sendTrust),
      store.subscribe(MeshConfig, sendTrust),
      store.subscribe(Revocation, () => this.#sendRevoked()),
      roots.ledger.subscribe(() => this.#sendRevoked()),
      subscribeToWorkloads(store, ({ before, after }) => before && this.#dismissIfGone(before, after)),
      () => clearInterval(mender),
    ];
    this.#sendRevoked();
  }

  countOthers({ uid }: MeshWorkload): number {
    return this.#sessions.size - Number(this.#sessions.has(uid));
  }

  add(workload: MeshWorkload, stream: SidecarStream): Session {
    const earlier = this.#sessions.get(workload.uid)?.session;
    if (earlier) sayGoodbye(earlier.stream, "UNAVAILABLE", `another sidecar has connected as ${workload.key}`);
    const session = new Session(workload, stream, this.#context);
    const unsubscribe = this.#options.views.subscribe(workload, () => session.configChanged());
    this.#sessions.set(workload.uid, { session, unsubscribe });
    this.#options.metrics.connected.set(this.#sessions.size);
    stream.sendFrames(this.#revoked);
    session.sendTrust();
    session.configChanged();
    return session;
  }

  /** For when its stream has closed. */
  remove(session: Session): void {
    session.end();
    this.#sessions.get(session.workload.uid)?.unsubscribe();
    this.#sessions.delete(session.workload.uid);
    this.#options.metrics.connected.set(this.#sessions.size);
  }

  close(): void {
    for (const stop of this.#stops) stop();
  }

  #each(action: (session: Session) => void): void {
    for (const { session } of this.#sessions.values()) action(session);
  }

  #sendRevoked(): void {
    const { store, roots } = this.#options;
    const revocations = revocationsOf(store);
    const revoked = listRevoked(revocations, revocations.length > 0 ? roots.ledger.cached() : []);
    const frame = encodeFrame(JSON.stringify({ type: "revoked", revoked }));
    if (frame.equals(this.#revoked)) return;
    this.#revoked = frame;
    this.#each(({ stream }) => stream.sendFrames(frame));
  }

  #dismissIfGone(before: MeshWorkload, after: MeshWorkload | undefined): void {
    const session = this.#sessions.get(before.uid)?.session;
    if (!session || (after?.uid === before.uid && after.live && after.account === session.workload.account)) return;
    sayGoodbye(session.stream, "WORKLOAD_GONE", `${before.key} has ended, or has another service account`);
  }

  #mend(): void {
    const records = new Map(this.#options.roots.ledger.cached().map((record) => [record.uid, record]));
    this.#each((session) => session.mend(records.get(session.workload.uid)));
  }
}
