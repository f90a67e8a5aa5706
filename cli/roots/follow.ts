// Shows a rotation's progress from the statuses, and gives the order to go on without proxies that are stuck.
import { setTimeout as sleep } from "node:timers/promises";
import { NO_ORDERS, ordersDocument, type RootState, stateDocument } from "../../controller/roots/state.ts";
import type { Store } from "../../controller/store/store.ts";
import { MeshRootCertificate } from "../../shared/api/mesh-root-certificate.ts";
import type { Plan } from "./plan.ts";
import type { Terminal } from "./terminal.ts";

const POLL_MS = 250;
/** A connected proxy answers well within this. */
const STUCK_MS = 5000;
/** An issuer may need a moment, as when its Secret is created after the root. */
const ERROR_PATIENCE_MS = 20_000;
/** Long enough for another replica to take the lead. */
const UNNOTICED_MS = 60_000;
const SKIP_FOR_MS = 3_600_000;

type Status = NonNullable<MeshRootCertificate["status"]>;

export interface Sight {
  state: RootState;
  /** Undefined while the controller has not caught up with the resource. */
  from: Status | undefined;
  to: Status | undefined;
  /** Whether `from` has been deleted. */
  fromGone: boolean;
  /** For how long nothing has changed. */
  stillMs: number;
}

export function holds(status: Status | undefined, type: string): boolean {
  return status?.conditions?.some((condition) => condition.type === type && condition.status === "True") ?? false;
}

export class Follower {
  readonly #store: Store;
  readonly #plan: Plan;
  readonly #terminal: Terminal;
  readonly #deadline: number;
  readonly #skipStuck: boolean;
  readonly #skipped = new Set<string>();
  #shown = { line: "", at: performance.now() };

  constructor(store: Store, plan: Plan, terminal: Terminal, options: { timeoutMs: number; skipStuck: boolean }) {
    this.#store = store;
    this.#plan = plan;
    this.#terminal = terminal;
    this.#deadline = performance.now() + options.timeoutMs;
    this.#skipStuck = options.skipStuck;
  }

  async until(done: (sight: Sight) => boolean): Promise<Sight> {
    for (; ; await sleep(POLL_MS)) {
      const sight = await this.#look();
      if (done(sight)) return sight;
      const { to, from, stillMs } = sight;
      if (to?.state === "error" && stillMs > ERROR_PATIENCE_MS) {
        throw new Error(`${this.#plan.to}: ${messageOf(to)} Mend it, and run the command again to resume.`);
      }
      if (performance.now() > this.#deadline || (!this.#shown.line && stillMs > UNNOTICED_MS)) {
        const where = this.#shown.line || "no controller has taken it up; is the mesh running?";
        throw new Error(`the rotation is not finished (${where}). Run the command again to resume.`);
      }
      const waitedFor = [...(to?.waitingFor ?? []), ...(from?.waitingFor ?? [])];
      const stuck = waitedFor.filter(({ kind }) => kind === "proxy").map(({ name }) => name);
      if (this.#skipStuck && stillMs > STUCK_MS) await this.skip(stuck);
    }
  }

  async skip(proxies: string[]): Promise<void> {
    const names = [...new Set(proxies)].filter((name) => !this.#skipped.has(name));
    if (names.length === 0) return;
    await this.#terminal.warn(
      `Going on without ${names.join(", ")}. Until each has caught up with the controller, it will refuse peers ` +
        "under the new root and be refused under the old one: calls to it and from it will fail.",
    );
    const until = Date.now() + SKIP_FOR_MS;
    await ordersDocument(this.#store).update((orders = NO_ORDERS) => ({
      ...orders,
      skipped: [
        ...orders.skipped.filter((order) => order.until > Date.now() && !names.includes(order.name)),
        ...names.map((name) => ({ name, leaving: this.#plan.leaving, until })),
      ],
    }));
    for (const name of names) this.#skipped.add(name);
  }

  async #look(): Promise<Sight> {
    const store = this.#store;
    const read = (name: string) => store.fetch(MeshRootCertificate, store.controlPlaneNamespace, name);
    const state = await stateDocument(store).fetch();
    if (!state) throw new Error("the stored state of the roots has gone; is the controller running?");
    const [fromResource, toResource] = await Promise.all([read(this.#plan.from), read(this.#plan.to)]);
    if (!toResource) throw new Error(`MeshRootCertificate ${this.#plan.to} has been deleted`);
    const [from, to] = [fromResource, toResource].map((mrc) =>
      mrc?.status?.observedGeneration === mrc?.metadata.generation ? mrc?.status : undefined,
    );
    const line = to && to.rootId !== this.#plan.leaving ? this.#describe(state, from, to) : this.#shown.line;
    if (line !== this.#shown.line) {
      this.#shown = { line, at: performance.now() };
      this.#terminal.say(`  ${line}`);
    }
    return { state, from, to, fromGone: !fromResource, stillMs: performance.now() - this.#shown.at };
  }

  #describe(state: RootState, from: Status | undefined, to: Status): string {
    if (to.state === "error") return `blocked: ${messageOf(to)}`;
    const { leaving } = this.#plan;
    const dropped = !state.roots.some(({ id }) => id === leaving);
    const step = dropped
      ? "3/3 dropping the old root"
      : state.signer === leaving
        ? "1/3 trusting the new root"
        : "2/3 reissuing certificates";
    const status = dropped ? (from ?? to) : to;
    const waiting = status.waitingFor?.length ? `; waiting: ${messageOf(status)}` : "";
    return `${step}: ${status.acknowledged} proxies${waiting}`;
  }
}

function messageOf(status: Status): string {
  return status.conditions?.find(({ type }) => type === "Ready")?.message ?? "";
}
