// The open issuer of each root in use. Every replica has its own.
import { nativeProvider } from "../../shared/crypto/native.ts";
import { type Logger, messageOf } from "../../shared/log.ts";
import type { Certificate } from "../../shared/pki/certificate.ts";
import { PkiError } from "../../shared/pki/errors.ts";
import { readCertificates } from "../../shared/pki/files.ts";
import { CLOCK_SKEW_MS, type IssueRequest, type Issuer } from "../../shared/pki/issuer.ts";
import { CertificateManager } from "../../shared/pki/manager.ts";
import { chainEnd } from "../../shared/pki/renewal.ts";
import { TrustBundle } from "../../shared/pki/trust.ts";
import { workloadNames } from "../../shared/protocol/workload-names.ts";
import { caCertificatesOf } from "../issuers/ca-secret.ts";
import { requireSecret } from "../issuers/context.ts";
import { issuerRevision, openIssuer } from "../issuers/index.ts";
import type { Store } from "../store/store.ts";
import { issuerContext } from "./discover.ts";
import type { Root } from "./state.ts";
import { signingProvider } from "./tresor-keys.ts";

/** The issuer's Secrets are read again when they were last read this long ago, so no watch event is relied on. */
const RECHECK_MS = 2000;
const TRIAL_LIFETIME_MS = 3_600_000;

interface Signer {
  issuer: Issuer;
  revision: string;
  bundle: TrustBundle;
  expiry: number;
}

export class Signers {
  /** Called when an issuer has signed under another root than it was known by. */
  onSurprise: () => void = () => {};
  readonly #store: Store;
  readonly #log: Logger;
  readonly #opening = new Map<string, { signer: Promise<Signer>; checkedAt: number }>();
  readonly #open = new Map<string, Signer>();
  readonly #errors = new Map<string, string>();

  constructor(store: Store, log: Logger) {
    this.#store = store;
    this.#log = log;
  }

  /** The chain that it gives ends in this very root. */
  async sign(root: Root, request: IssueRequest): Promise<Certificate[]> {
    try {
      const signer = await this.open(root);
      const chain = await signer.issuer.issue(request);
      await this.#checkRoot(root, signer, chain);
      signer.expiry = Math.min(root.notAfter, chainEnd(chain.slice(1)));
      this.#errors.delete(root.id);
      return chain;
    } catch (error) {
      const code = error instanceof PkiError ? error.code : "ISSUER_UNAVAILABLE";
      if (code.startsWith("ISSUER_") && !request.signal?.aborted) this.#errors.set(root.id, messageOf(error));
      if (code === "ISSUER_BAD_ANSWER") {
        this.#forget(root.id);
        this.onSurprise();
      }
      throw error;
    }
  }

  /** Proves that the root can sign a workload's certificate, before the mesh comes to depend on it. */
  async trial(root: Root): Promise<void> {
    const manager = new CertificateManager({ issuer: { issue: (request) => this.sign(root, request) } });
    const workload = { namespace: this.#store.controlPlaneNamespace, serviceAccount: "postern-trial" };
    const spec = { names: workloadNames(workload, root, "mesh"), lifetimeMs: TRIAL_LIFETIME_MS };
    try {
      await manager.issue("trial", spec);
    } catch (error) {
      this.#errors.set(root.id, messageOf(error));
      throw error;
    } finally {
      manager.close();
    }
  }

  open(root: Root): Promise<Signer> {
    let entry = this.#opening.get(root.id);
    if (!entry || performance.now() - entry.checkedAt > RECHECK_MS) {
      const next = { signer: this.#reopen(root), checkedAt: Number.POSITIVE_INFINITY };
      const done = (): void => {
        next.checkedAt = performance.now();
      };
      next.signer.then(done, done);
      this.#opening.set(root.id, next);
      entry = next;
    }
    return entry.signer;
  }

  /** Why the latest request to this root's issuer failed, if it did. */
  lastError(rootId: string): string | undefined {
    return this.#errors.get(rootId);
  }

  expiryOf(rootId: string): number | undefined {
    return this.#open.get(rootId)?.expiry;
  }

  /** Closes every other root's issuer, and so lets go of its key. */
  keepOnly(roots: readonly Root[]): void {
    for (const id of [...this.#opening.keys(), ...this.#open.keys(), ...this.#errors.keys()]) {
      if (roots.some((root) => root.id === id)) continue;
      this.#forget(id);
      this.#errors.delete(id);
    }
  }

  async #reopen(root: Root): Promise<Signer> {
    const provider = signingProvider(root);
    const context = issuerContext(this.#store, this.#log, root);
    const last = this.#open.get(root.id);
    try {
      const revision = await issuerRevision(provider, context);
      if (revision === last?.revision) return last;
      const issuer = await openIssuer(provider, context);
      const anchors = readCertificates(root.pem);
      const cas = provider.tresor ? caCertificatesOf(await requireSecret(provider.tresor.ca.secretRef, context)) : [];
      const bundle = new TrustBundle(anchors, nativeProvider, { leewayMs: CLOCK_SKEW_MS });
      const signer = { issuer, revision, bundle, expiry: chainEnd([...anchors, ...cas]) };
      last?.issuer.close?.();
      this.#open.set(root.id, signer);
      return signer;
    } catch (error) {
      if (!last) throw error;
      this.#log.warn("cannot read the issuer again; keeping it as it was", {
        root: root.name,
        error: messageOf(error),
      });
      return last;
    }
  }

  async #checkRoot(root: Root, { bundle, issuer }: Signer, chain: Certificate[]): Promise<void> {
    try {
      await bundle.verify(
        chain.map(({ der }) => der),
        { now: Date.now() },
      );
    } catch (error) {
      const message = `${issuer.name} no longer signs under the root of ${root.name}: ${messageOf(error)}`;
      throw new PkiError("ISSUER_BAD_ANSWER", message);
    }
  }

  #forget(id: string): void {
    this.#open.get(id)?.issuer.close?.();
    this.#open.delete(id);
    this.#opening.delete(id);
  }
}
