// A replica's own certificates, for the stream and the webhooks. They follow the signer like any other.
import { setTimeout as sleep } from "node:timers/promises";
import { type Logger, messageOf } from "../../shared/log.ts";
import type { Certificate } from "../../shared/pki/certificate.ts";
import type { IssueRequest } from "../../shared/pki/issuer.ts";
import { CertificateManager, type Credential } from "../../shared/pki/manager.ts";
import { hostNames } from "../../shared/protocol/workload-names.ts";
import type { Store } from "../store/store.ts";
import { coalesce } from "./coalesce.ts";
import type { Document } from "./documents.ts";
import type { Signers } from "./signers.ts";
import { type Followers, followersDocument, noFollowers, signerOf } from "./state.ts";
import type { StateView } from "./state-view.ts";

/** Long enough to sit out an issuer that is down for a weekend. */
const LIFETIME_MS = 10 * 24 * 3_600_000;
/** A root that has expired is replaced by the leader within this time, if it can be at all. */
const FIRST_CERTIFICATE_MS = 30_000;
const CHECK_MS = 2000;

export class ServerCertificates {
  readonly #view: StateView;
  readonly #signers: Signers;
  readonly #followers: Document<Followers>;
  readonly #replica: string;
  readonly #log: Logger;
  readonly #manager: CertificateManager;
  /** Each certificate's id is its names. */
  readonly #served = new Map<string, readonly string[]>();
  readonly #rootOf = new WeakMap<Certificate, string>();
  readonly #report = coalesce(() => this.#writeProgress());
  readonly #stop: () => void;
  #signer: string;
  #closed = false;

  constructor(parts: { store: Store; view: StateView; signers: Signers; replica: string; log: Logger }) {
    this.#view = parts.view;
    this.#signers = parts.signers;
    this.#followers = followersDocument(parts.store);
    this.#replica = parts.replica;
    this.#log = parts.log;
    this.#signer = parts.view.current.signer;
    this.#manager = new CertificateManager({ log: parts.log, issuer: { issue: (request) => this.#sign(request) } });
    const timer = setInterval(() => this.#follow(), CHECK_MS);
    const unsubscribe = parts.view.subscribe(() => this.#follow());
    this.#stop = () => {
      clearInterval(timer);
      unsubscribe();
    };
  }

  isServed(dnsName: string): boolean {
    return [...this.#served.values()].some((names) => names.includes(dnsName));
  }

  async serve(dnsNames: readonly string[], listener: (credential: Credential) => void): Promise<void> {
    const id = dnsNames.join();
    this.#served.set(id, dnsNames);
    const deadline = performance.now() + FIRST_CERTIFICATE_MS;
    // Either the leader sees that this replica is there, or this replica sees the leader's latest step.
    await this.#report().catch((error) => this.#warn(error));
    await this.#view.refresh();
    for (;;) {
      try {
        listener(await this.#manager.issue(id, { names: hostNames([...dnsNames]), lifetimeMs: LIFETIME_MS }));
        break;
      } catch (error) {
        if (this.#closed || performance.now() > deadline) {
          throw new Error(`cannot get a certificate for ${dnsNames[0]}: ${messageOf(error)}`);
        }
        await sleep(250);
      }
    }
    this.#manager.subscribe(id, (credential) => {
      listener(credential);
      this.#follow();
    });
    this.#follow();
  }

  async close(): Promise<void> {
    this.#closed = true;
    this.#stop();
    this.#manager.close();
    await this.#report().catch((error) => this.#warn(error));
  }

  async #sign(request: IssueRequest): Promise<Certificate[]> {
    const state = this.#view.current;
    const signer = signerOf(state);
    // An outside CA that was replaced in place can sign only under its new root. Without a certificate, this replica
    // could not collect the acknowledgements that make that root the signer.
    const serving = this.#manager.list().filter(({ notAfter }) => notAfter > Date.now()).length;
    const standIns = serving < this.#served.size ? state.roots.filter((root) => root.name === signer.name) : [];
    const standIn = standIns.findLast((root) => root !== signer);
    const signWith = async (root: typeof signer): Promise<Certificate[]> => {
      const chain = await this.#signers.sign(root, request);
      this.#rootOf.set(chain[0]!, root.id);
      return chain;
    };
    return signWith(signer).catch((error) => (standIn ? signWith(standIn) : Promise.reject(error)));
  }

  #follow(): void {
    if (this.#closed) return;
    const { signer } = this.#view.current;
    if (signer !== this.#signer) {
      this.#signer = signer;
      // The manager logs a failure, and tries again.
      for (const id of this.#served.keys()) this.#manager.renew(id).catch(() => {});
    }
    if (this.#followers.cached()?.replicas[this.#replica] !== this.#caughtUpWith()) {
      this.#report().catch((error) => this.#warn(error));
    }
  }

  #caughtUpWith(): number {
    const { signer, signingSince } = this.#view.current;
    const current = (id: string): boolean => {
      const leaf = this.#manager.get(id)?.chain[0];
      return leaf !== undefined && this.#rootOf.get(leaf) === signer;
    };
    return [...this.#served.keys()].every(current) ? signingSince : 0;
  }

  #writeProgress(): Promise<void> {
    return this.#followers.update((current = noFollowers()) => {
      if (this.#closed) delete current.replicas[this.#replica];
      else current.replicas[this.#replica] = this.#caughtUpWith();
      return current;
    });
  }

  #warn(error: unknown): void {
    this.#log.warn("cannot record this replica's certificates", { error: messageOf(error) });
  }
}
