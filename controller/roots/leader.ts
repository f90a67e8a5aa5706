// The loop that drives rotation, on whichever replica leads. All that it knows is stored, so it can start anywhere.
import { setTimeout as sleep } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import { Secret } from "../../shared/api/core.ts";
import { MeshConfig } from "../../shared/api/mesh-config.ts";
import { MeshRootCertificate, roleOf } from "../../shared/api/mesh-root-certificate.ts";
import { Revocation } from "../../shared/api/revocation.ts";
import { type Logger, messageOf } from "../../shared/log.ts";
import { meshSettings, type ResourceEvent, type Store } from "../store/store.ts";
import { type Copy, CopyKeeper } from "./copies.ts";
import { nextStep, type Situation, type Step, type Wish } from "./decide.ts";
import { mayBeRunning, noteDepartures } from "./departures.ts";
import { STATE_LABEL } from "./documents.ts";
import type { Ledger } from "./ledger.ts";
import { type Census, deadReplicas, listParties } from "./parties.ts";
import { inViewOfRole, type Progress, progressOf } from "./progress.ts";
import { keyTypeOf, renewalDue } from "./renewal-policy.ts";
import { reportRevocations, revocationsOf } from "./revocations.ts";
import type { Signers } from "./signers.ts";
import { followersDocument, NO_ORDERS, noFollowers, ordersDocument, signerOf, stateDocument } from "./state.ts";
import type { StateView } from "./state-view.ts";
import { reportRoot } from "./status.ts";
import { removeUnusedKeys, replaceKey, signsAsRoot } from "./tresor-keys.ts";
import type { Wishes } from "./wishes.ts";

/** Certificates expire and delays pass with no event to tell of it. */
const TICK_MS = 1000;
/** Bounds how often statuses are written while acknowledgements pour in. */
const REST_MS = 150;
const RETRY_MS = 5000;

const STEP_EVENTS: Record<Step["action"], Omit<ResourceEvent, "type">> = {
  trust: { reason: "Trusting", message: "proxies are told to trust this root" },
  sign: { reason: "Signing", message: "this root signs from now on" },
  drop: { reason: "Dropped", message: "this root is no longer trusted" },
};

export interface LeaderParts {
  store: Store;
  view: StateView;
  ledger: Ledger;
  signers: Signers;
  wishes: Wishes;
  copies: Copy[];
  replica: string;
  log: Logger;
}

export class Leader {
  /** By MeshRootCertificate; empty while another replica leads. */
  progress: ReadonlyMap<string, Progress> = new Map();
  readonly #parts: LeaderParts;
  readonly #documents;
  readonly #copies: CopyKeeper[];
  readonly #stops: (() => void)[];
  readonly #running: Promise<void>;
  #alarm = Promise.withResolvers<void>();
  /** When a root that failed to sign may be tried again. */
  #trialAt = 0;
  #renewAt = 0;
  #problems = new Map<string, string>();
  #closed = false;

  constructor(parts: LeaderParts) {
    const { store, view, wishes, log } = parts;
    this.#parts = parts;
    this.#documents = {
      state: stateDocument(store),
      followers: followersDocument(store),
      orders: ordersDocument(store),
    };
    this.#copies = parts.copies.map((copy) => new CopyKeeper(copy, store, log));
    const wake = (): void => this.#alarm.resolve();
    const republish = (): void => {
      for (const copy of this.#copies) copy.invalidate();
      wake();
    };
    const ticker = setInterval(wake, TICK_MS);
    this.#stops = [
      () => clearInterval(ticker),
      view.subscribe(wake),
      store.subscribe(MeshRootCertificate, wake),
      store.subscribe(Revocation, wake),
      store.subscribe(MeshConfig, republish),
      store.onLeadership(republish),
      store.subscribe(Secret, ({ before, after }) => {
        if ((after ?? before)?.metadata.labels[STATE_LABEL] !== "record") wishes.invalidate();
        wake();
      }),
    ];
    this.#running = this.#run();
  }

  async close(): Promise<void> {
    this.#closed = true;
    for (const stop of this.#stops) stop();
    this.#alarm.resolve();
    // An issuer that hangs must not hold up a shutdown.
    const idle = this.#running.then(() => Promise.all(this.#copies.map((copy) => copy.idle())));
    await Promise.race([idle, sleep(RETRY_MS, undefined, { ref: false })]);
  }

  async #run(): Promise<void> {
    while (!this.#closed) {
      if (this.#parts.store.isLeader()) await this.#attempt("reconcile the roots", () => this.#reconcile());
      else this.progress = new Map();
      await Promise.all([this.#alarm.promise, this.#closed || sleep(REST_MS)]);
      this.#alarm = Promise.withResolvers();
    }
  }

  async #reconcile(): Promise<void> {
    const { store, view, ledger, wishes } = this.#parts;
    for (const copy of this.#copies) copy.tend(view.current);
    const { mrcs, wish, problems } = await wishes.read(view.current);
    if (this.#closed) return;
    await this.#attempt("look for pods that have ended", () => noteDepartures(store, ledger, Date.now()));

    // The cache is good enough to see that there is nothing to do.
    if (wish && nextStep(this.#situation(this.#census(), wish)))
      await this.#attempt("take a step", () => this.#step(wish));

    const census = this.#census();
    const { state } = census;
    const situation = this.#situation(census, wish ?? state);
    this.progress = new Map(
      mrcs.map((mrc) => [mrc.metadata.name, inViewOfRole(progressOf(mrc.metadata.name, situation), roleOf(mrc), wish)]),
    );
    this.#noteProblems(new Map(problems), situation);
    await Promise.all(
      mrcs.map((mrc) =>
        reportRoot(store, mrc, this.progress.get(mrc.metadata.name)!, this.#problems.get(mrc.metadata.name)),
      ),
    );
    await reportRevocations(store, ledger.cached());
    if (wish) await this.#tidy(census, wish);
    if (wish && !problems.has(signerOf(state).name)) await this.#renewIfDue(situation);
  }

  async #step(wish: Wish): Promise<void> {
    const { store, view, ledger, signers, log } = this.#parts;
    const { state: document, followers: followersRecord, orders: ordersRecord } = this.#documents;
    // In this order: whoever joins after the ledger was read learns of this state before it gets a certificate.
    const state = await view.refresh();
    const [records, followers, orders] = await Promise.all([
      ledger.fetch(),
      followersRecord.fetch(),
      ordersRecord.fetch(),
    ]);
    const step = nextStep(this.#situation(this.#census({ state, records, followers, orders }), wish));
    if (!step) return;
    if (step.action === "sign") {
      if (signers.lastError(step.root.id) && performance.now() < this.#trialAt) return;
      this.#trialAt = performance.now() + RETRY_MS;
      await signers.trial(step.root);
    }
    if (!store.isLeader() || this.#closed) return;
    await document.update((current) => (current?.epoch === state.epoch ? step.next : undefined));
    if ((await view.refresh()).epoch !== step.next.epoch) return;
    const { reason, message } = STEP_EVENTS[step.action];
    log.info(`in progress root certificate rotation: ${message}`, { root: step.root.name, id: step.root.id });
    this.#recordEvent(step.root.name, { type: "Normal", reason, message: `${message} (${step.root.id})` });
  }

  #census(read?: Pick<Census, "state" | "records"> & Partial<Census>): Census {
    const { store, view, ledger, replica } = this.#parts;
    const { state, records, followers, orders } = read ?? {
      state: view.current,
      records: ledger.cached(),
      followers: this.#documents.followers.cached(),
      orders: this.#documents.orders.cached(),
    };
    return {
      state,
      records: records.filter((record) => mayBeRunning(store, record)),
      followers: followers ?? noFollowers(),
      orders: orders ?? NO_ORDERS,
      copies: this.#copies.filter(({ unused }) => !unused).map(({ name }) => name),
      self: replica,
      revocations: revocationsOf(store),
      now: Date.now(),
    };
  }

  #situation(census: Census, wish: Wish): Situation {
    const { state, orders, now } = census;
    return { state, wish, parties: listParties(census), compromised: orders.compromised, now };
  }

  /** Adds the errors of issuers that should be signing, and says once what is new. */
  #noteProblems(problems: Map<string, string>, { state, wish }: Situation): void {
    const { signers, log } = this.#parts;
    for (const { id, name } of state.roots) {
      const error = id === wish.signer ? signers.lastError(id) : undefined;
      if (error && !problems.has(name)) problems.set(name, error);
    }
    for (const [name, message] of problems) {
      if (this.#problems.get(name) === message) continue;
      log.error("cannot follow a MeshRootCertificate; the mesh keeps its last good roots", { name, error: message });
      this.#recordEvent(name, { type: "Warning", reason: "Blocked", message });
    }
    this.#problems = problems;
  }

  async #tidy(census: Census, wish: Wish): Promise<void> {
    const { store, view, wishes, signers } = this.#parts;
    const { state } = census;
    await removeUnusedKeys(store, [...view.current.roots, ...wishes.found()]);

    const dead = deadReplicas(census);
    if (dead.length > 0) {
      await this.#documents.followers.update((current) => {
        for (const name of dead)
          if ((current?.replicas[name] ?? 0) < state.signingSince) delete current?.replicas[name];
        return current;
      });
    }

    // The way to an issuer may be mended, on a local mesh, without its CA changing.
    const roots = state.roots.map((root) => ({ ...root, ...wish.roots.find(({ id }) => id === root.id) }));
    if (!isDeepStrictEqual(roots, state.roots)) {
      const next = { ...state, roots, epoch: state.epoch + 1 };
      await this.#documents.state.update((current) => (current?.epoch === state.epoch ? next : undefined));
    }

    // A status that tells of an issuer's error must not outlast the error.
    if (signers.lastError(state.signer) && wish.signer === state.signer && performance.now() >= this.#trialAt) {
      this.#trialAt = performance.now() + RETRY_MS;
      signers.trial(signerOf(state)).catch(() => {});
    }
  }

  async #renewIfDue({ state, wish, now }: Situation): Promise<void> {
    const { store, wishes, log } = this.#parts;
    const root = signerOf(state);
    const mrc = store.get(MeshRootCertificate, store.controlPlaneNamespace, root.name);
    const replacing =
      wish.signer !== root.id || state.roots.some(({ id, name }) => id !== root.id && name === root.name);
    if (!mrc || replacing || now < renewalDue(root, meshSettings(store).certificate.rootRotation)) return;
    if (performance.now() < this.#renewAt) return;
    this.#renewAt = performance.now() + RETRY_MS;
    if (!(await signsAsRoot(store, root))) return;
    await replaceKey(store, mrc, keyTypeOf(root), log);
    wishes.invalidate();
    const message = "the root is due, and has been given a new key";
    log.info(message, { root: root.name });
    this.#recordEvent(root.name, { type: "Normal", reason: "Renewing", message });
  }

  #recordEvent(name: string, event: ResourceEvent): void {
    const { store } = this.#parts;
    const mrc = store.get(MeshRootCertificate, store.controlPlaneNamespace, name);
    if (mrc) store.recordEvent(mrc, event);
  }

  async #attempt(what: string, action: () => Promise<void>): Promise<void> {
    try {
      await action();
    } catch (error) {
      if (!this.#closed) this.#parts.log.warn(`cannot ${what}`, { error: messageOf(error) });
    }
  }
}
