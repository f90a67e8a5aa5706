// A whole mesh in which nothing happens until it is told to, so that a test can choose any interleaving. Decisions and
// the ledger's records are the real ones; the stream, the store and the sidecars are modelled.
import type { HeldCertificate, Holding } from "../../../shared/protocol/messages.ts";
import { nextStep, type Wish } from "../decide.ts";
import { type Holder, type ProxyRecord, withIssued, withReport } from "../ledger-records.ts";
import { listParties } from "../parties.ts";
import { NO_ORDERS, noFollowers, type RootState } from "../state.ts";
import { settled, wish } from "./fixtures.ts";

const LIFETIME = 100_000;

type Message = { trust: RootState } | { request: number; certificate?: HeldCertificate };

interface Stream {
  replica: number;
  down: Message[];
  sent?: RootState;
}

interface Proxy {
  holder: Holder;
  running: boolean;
  trust?: RootState;
  held: HeldCertificate[];
  pending?: number;
  stream?: Stream;
}

/** Safeguards that can be switched off, to show that the test would notice. */
export interface Faults {
  handOutWithoutRereading?: boolean;
}

export class Model {
  now = 1;
  wish: Wish = wish("a");
  state: RootState = settled("a");
  readonly proxies: Proxy[] = [];
  readonly #faults: Faults;
  readonly #ledger = new Map<string, ProxyRecord>();
  readonly #views: RootState[] = [this.state, this.state];
  /** Work under way on the replicas. Each piece may end in another. */
  #work: (() => void)[] = [];
  #leader: { state?: RootState; records?: ProxyRecord[] } = {};

  constructor(faults: Faults = {}) {
    this.#faults = faults;
  }

  join(replica: number): void {
    const pod = `p${this.proxies.length}`;
    const holder = { uid: pod, namespace: "shop", pod, serviceAccount: "app" };
    this.proxies.push({ holder, running: true, held: [] });
    this.connect(this.proxies.at(-1)!, replica);
  }

  connect(proxy: Proxy, replica: number): void {
    this.disconnect(proxy);
    if (!proxy.running) return;
    if ((proxy.trust?.epoch ?? 0) > this.#views[replica]!.epoch) this.refresh(replica);
    proxy.stream = { replica, down: [] };
    this.#sendTrust(proxy.stream);
  }

  disconnect(proxy: Proxy): void {
    proxy.stream = proxy.pending = undefined;
  }

  restartSidecar(proxy: Proxy): void {
    this.disconnect(proxy);
    proxy.trust = undefined;
    proxy.held = [];
  }

  leave(proxy: Proxy): void {
    this.disconnect(proxy);
    proxy.running = false;
  }

  /** Whatever the replicas had not yet written is lost, acknowledgements included. */
  restartControllers(): void {
    this.#work = [];
    this.#leader = {};
    for (const proxy of this.proxies) this.disconnect(proxy);
  }

  refresh(replica: number): void {
    this.#views[replica] = this.state;
    for (const { stream } of this.proxies) if (stream?.replica === replica) this.#sendTrust(stream);
  }

  /** The proxy reads one message, and asks for a certificate if it needs one. */
  read(proxy: Proxy): void {
    const message = proxy.stream?.down.shift();
    if (message && "trust" in message) proxy.trust = message.trust;
    else if (message && message.request === proxy.pending) {
      proxy.pending = undefined;
      if (message.certificate) proxy.held.push(message.certificate);
    }
    if (message) this.#report(proxy);
    const current = proxy.held.at(-1);
    if (current?.root !== proxy.trust?.signer || (current?.notAfter ?? 0) <= this.now) this.renew(proxy);
  }

  renew(proxy: Proxy): void {
    const { stream, trust, holder } = proxy;
    if (!stream || !trust || proxy.pending) return;
    const request = ++this.now;
    const certificate = {
      serial: `${request}`,
      root: trust.signer,
      notAfter: this.now + LIFETIME,
      purpose: "mesh" as const,
    };
    const stillSigns = () => this.#views[stream.replica]!.signer === certificate.root;
    proxy.pending = request;
    if (!stillSigns()) return void stream.down.push({ request });
    this.#work.push(() => {
      this.#ledger.set(holder.uid, withIssued(this.#ledger.get(holder.uid), holder, { ...certificate, request }));
      this.#work.push(() => {
        if (!this.#faults.handOutWithoutRereading) this.refresh(stream.replica);
        stream.down.push({ request, certificate: stillSigns() ? certificate : undefined });
      });
    });
  }

  releaseOld(proxy: Proxy): void {
    if (proxy.held.length < 2) return;
    proxy.held = proxy.held.slice(-1);
    this.#report(proxy);
  }

  /** In any order, as between replicas. */
  doWork(index: number): void {
    this.#work.splice(index % Math.max(1, this.#work.length), 1)[0]?.();
  }

  loseWork(index: number): void {
    this.#work.splice(index % Math.max(1, this.#work.length), 1);
  }

  /** One of the leader's three moves: read the state, read the ledger, write the next state. */
  lead(): void {
    const { state, records } = this.#leader;
    if (state && !records) this.#leader.records = [...this.#ledger.values()];
    else if (!state) this.#leader.state = this.state;
    else if (records) {
      this.#leader = {};
      const running = records.filter(({ uid }) => this.proxies.some((one) => one.running && one.holder.uid === uid));
      const census = { state, records: running, followers: noFollowers(), copies: [], self: "", now: this.now };
      const parties = listParties({ ...census, revocations: [], orders: NO_ORDERS });
      const step = nextStep({ state, wish: this.wish, parties, compromised: [], now: this.now });
      if (step && this.state === state) this.state = step.next;
    }
  }

  expireAll(): void {
    this.now += LIFETIME;
  }

  /** What is really the case, whatever the ledger says. */
  violations(): string[] {
    const presented = ({ held }: Proxy) => held.filter(({ notAfter }) => notAfter > this.now).map(({ root }) => root);
    const live = this.proxies.filter((proxy) => proxy.running && presented(proxy).length > 0);
    const inUse = [...new Set([this.state.signer, ...live.flatMap(presented)])];
    const trusting = [
      { name: "the state", trust: this.state },
      ...live.map(({ holder, trust }) => ({ name: holder.pod, trust })),
    ];
    return trusting.flatMap(({ name, trust }) =>
      inUse.filter((id) => !trust?.roots.some((root) => root.id === id)).map((id) => `${name} does not trust ${id}`),
    );
  }

  /** Everyone answers, for one round. */
  answerAll(): void {
    for (const replica of this.#views.keys()) this.refresh(replica);
    for (const proxy of this.proxies) {
      do this.read(proxy);
      while (proxy.stream?.down.length);
      this.releaseOld(proxy);
    }
    while (this.#work.length > 0) this.doWork(0);
  }

  #sendTrust(stream: Stream): void {
    const trust = this.#views[stream.replica]!;
    if (stream.sent !== trust) stream.down.push({ trust });
    stream.sent = trust;
  }

  #report({ stream, trust, held, pending, holder }: Proxy): void {
    if (!stream || !trust) return;
    const holding: Holding = { epoch: trust.epoch, certificates: [...held], before: pending ?? ++this.now };
    this.#work.push(() => this.#ledger.set(holder.uid, withReport(this.#ledger.get(holder.uid), holder, holding)));
  }
}
