// The sidecar's keys and certificates, and its account to the controller of which it may still present.
import type { Logger } from "../../shared/log.ts";
import type { Certificate } from "../../shared/pki/certificate.ts";
import { readChain } from "../../shared/pki/files.ts";
import { CertificateManager, type Credential } from "../../shared/pki/manager.ts";
import { chainEnd } from "../../shared/pki/renewal.ts";
import type { CertificateTerms, Holding, Purpose, Revoked, SidecarMessage } from "../../shared/protocol/messages.ts";
import { workloadNames } from "../../shared/protocol/workload-names.ts";
import { describePeer, type MeshTrust, RevocationList } from "./mesh-trust.ts";
import type { MeshPeer } from "./peer.ts";

/** A client's handshake ends before the server has checked its certificate, so a replaced one counts a while longer. */
const LINGER_MS = 1000;
const SWEEP_MS = 200;

export interface ControllerLink {
  /** Gives the chain in PEM. */
  requestCertificate(request: Extract<SidecarMessage, { type: "csr" }>, signal?: AbortSignal): Promise<string>;
  report(holding: Holding): void;
}

export interface OwnCertificate {
  readonly purpose: Purpose;
  readonly leaf: Certificate;
  readonly self: MeshPeer;
  /** When each handshake that is under way with it must have ended, soonest first. */
  readonly handshakes: Set<{ deadline: number }>;
  /** When it was last seen in use. */
  usedAt: number;
}

export type CurrentCertificate = OwnCertificate & { readonly credential: Credential };

export class Keyring {
  trust: MeshTrust | undefined;
  revocations: RevocationList = new RevocationList();
  readonly #link: ControllerLink;
  readonly #log: Logger;
  readonly #managers = new Map<Purpose, CertificateManager>();
  readonly #current = new Map<Purpose, CurrentCertificate>();
  readonly #held = new Map<Certificate, OwnCertificate>();
  readonly #pending = new Set<number>();
  readonly #listeners = new Set<() => void>();
  #terms: CertificateTerms | undefined;
  #lastNumber = 0;
  #sweeper: NodeJS.Timeout | undefined;

  constructor(link: ControllerLink, log: Logger) {
    this.#link = link;
    this.#log = log;
  }

  /** From now on, a certificate for this purpose is kept fresh. */
  keep(purpose: Purpose): void {
    const manager = new CertificateManager({
      log: this.#log,
      issuer: { issue: ({ csr, signal }) => this.#request(purpose, csr, signal) },
    });
    manager.subscribe(purpose, (credential) => this.#adopt(purpose, credential));
    this.#managers.set(purpose, manager);
    this.#obtain(purpose, false);
  }

  current(purpose: Purpose): CurrentCertificate | undefined {
    return this.#current.get(purpose);
  }

  /** Calls back after each change of certificate, roots or revocations. */
  subscribe(listener: () => void): () => void {
    this.#listeners.add(listener);
    return () => void this.#listeners.delete(listener);
  }

  /** Comes first on every stream, so a request that failed for want of one is tried again at once. */
  setTrust(trust: MeshTrust, terms: CertificateTerms): void {
    const newSigner = trust.signer.id !== this.trust?.signer.id;
    this.trust = trust;
    this.#terms = terms;
    this.#announce();
    this.#report();
    for (const purpose of this.#managers.keys()) this.#obtain(purpose, newSigner);
  }

  setRevoked(revoked: Revoked): void {
    this.revocations = new RevocationList(revoked);
    this.#announce();
    for (const purpose of this.#managers.keys()) {
      const own = this.#current.get(purpose);
      this.#obtain(purpose, own !== undefined && this.revocations.reasonAgainst(own.self) !== undefined);
    }
  }

  close(): void {
    clearInterval(this.#sweeper);
    for (const manager of this.#managers.values()) manager.close();
  }

  #obtain(purpose: Purpose, replace: boolean): void {
    if (!this.trust || !this.#terms) return;
    const manager = this.#managers.get(purpose)!;
    const { lifetimeMs, keyType } = this.#terms;
    const names = workloadNames(this.#terms, this.trust.signer, purpose);
    const again = manager.lastError(purpose) !== undefined || (replace && this.#current.has(purpose));
    // The manager logs a failure, and tries again.
    manager.issue(purpose, { names, lifetimeMs, keyType }).catch(() => {});
    if (again) manager.renew(purpose).catch(() => {});
  }

  async #request(purpose: Purpose, csr: string, signal: AbortSignal | undefined): Promise<Certificate[]> {
    const root = this.trust!.signer;
    const request = this.#nextNumber();
    this.#pending.add(request);
    try {
      const pem = await this.#link.requestCertificate({ type: "csr", request, purpose, root: root.id, csr }, signal);
      const chain = readChain(pem);
      const leaf = chain[0]!;
      const self = describePeer(leaf, root, chainEnd(chain));
      this.#held.set(leaf, { purpose, leaf, self, handshakes: new Set(), usedAt: performance.now() });
      this.#sweeper ??= setInterval(() => this.#sweep(), SWEEP_MS).unref();
      return chain;
    } finally {
      this.#pending.delete(request);
      this.#report();
    }
  }

  #adopt(purpose: Purpose, credential: Credential): void {
    const own = this.#held.get(credential.chain[0]!)!;
    const replaced = this.#current.get(purpose);
    if (replaced) replaced.usedAt = performance.now();
    this.#current.set(purpose, Object.assign(own, { credential }));
    const { id, serial, rootId, notAfter } = own.self;
    this.#log.info("took a new certificate", { id, serial, root: rootId, notAfter: new Date(notAfter).toISOString() });
    this.#announce();
    // The signer may have changed while the first request was under way.
    if (rootId !== this.trust!.signer.id) this.#obtain(purpose, true);
  }

  /** Lets go of replaced certificates, once no peer can still be about to check one. */
  #sweep(): void {
    const now = performance.now();
    const before = this.#held.size;
    for (const own of this.#held.values()) {
      if (this.#current.get(own.purpose) === own) continue;
      if ([...own.handshakes].some(({ deadline }) => deadline > now)) own.usedAt = now;
      if (now - own.usedAt >= LINGER_MS) this.#held.delete(own.leaf);
    }
    if (this.#held.size < before) this.#report();
    if (this.#held.size > this.#current.size) return;
    clearInterval(this.#sweeper);
    this.#sweeper = undefined;
  }

  #report(): void {
    const certificates = [...this.#held.values()].map(({ purpose, self: { serial, rootId, notAfter } }) => ({
      serial,
      root: rootId,
      notAfter,
      purpose,
    }));
    const before = Math.min(this.#nextNumber(), ...this.#pending);
    this.#link.report({ epoch: this.trust!.epoch, certificates, before });
  }

  #nextNumber(): number {
    this.#lastNumber = Math.max(this.#lastNumber + 1, Date.now());
    return this.#lastNumber;
  }

  #announce(): void {
    for (const listener of [...this.#listeners]) listener();
  }
}
