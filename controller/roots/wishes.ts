// Reads the MeshRootCertificates and their CAs, and says where they would have the mesh be.
import { setTimeout as sleep } from "node:timers/promises";
import { MeshRootCertificate } from "../../shared/api/mesh-root-certificate.ts";
import { type Logger, messageOf } from "../../shared/log.ts";
import { issuerRevision } from "../issuers/index.ts";
import type { Store } from "../store/store.ts";
import type { Wish } from "./decide.ts";
import { discoverRoot, issuerContext } from "./discover.ts";
import { faultInRoles, inUse, wishedSigner } from "./roles.ts";
import { type Root, type RootState, signerOf } from "./state.ts";
import { resolveTresor } from "./tresor-keys.ts";

/** Secrets are read again this often, which bounds the harm of a lost watch event. */
const REREAD_MS = 10_000;
const RETRY_MS = 5000;
/** Asking an outside issuer for its root makes it sign, so that is done seldom while nothing hints at a change. */
const REDISCOVER_MS = 300_000;
/** An outside issuer that takes longer answers in the background, so that a rollback need not wait for it. */
const PATIENCE_MS = 500;

interface Finding {
  spec: string;
  dueAt: number;
  looking?: boolean;
  root?: Root;
  error?: string;
  /** For an outside issuer: its Secrets, and when it was last asked. */
  revision?: string;
  askedAt?: number;
}

export interface Reading {
  /** The resources as they were read. */
  mrcs: readonly MeshRootCertificate[];
  /** Absent while the roles cannot be followed, or the root that is to sign is not known. */
  wish: Wish | undefined;
  /** By MeshRootCertificate. */
  problems: Map<string, string>;
}

export class Wishes {
  /** Roots in use whose lost Secret may be made anew. */
  readonly replaceable: Set<string> = new Set();
  readonly #store: Store;
  readonly #log: Logger;
  readonly #findings = new Map<string, Finding>();

  constructor(store: Store, log: Logger) {
    this.#store = store;
    this.#log = log;
  }

  /** Has every Secret read again at the next `read`, and with `thoroughly` every outside issuer asked again. */
  invalidate(thoroughly = false): void {
    for (const finding of this.#findings.values()) {
      finding.dueAt = 0;
      if (thoroughly) finding.revision = undefined;
    }
  }

  /** Every root that has been found, whether or not it can be wished for just now. */
  found(): Root[] {
    return [...this.#findings.values()].flatMap(({ root }) => root ?? []);
  }

  async read(state: RootState | undefined): Promise<Reading> {
    const all = this.#store.list(MeshRootCertificate, this.#store.controlPlaneNamespace);
    const fault = faultInRoles(all);
    if (fault) {
      const names = all.length > 0 ? all.map(({ metadata }) => metadata.name) : [""];
      return { mrcs: all, wish: undefined, problems: new Map(names.map((name) => [name, fault])) };
    }
    const used = inUse(all);
    for (const name of this.#findings.keys()) {
      if (!used.some(({ metadata }) => metadata.name === name)) this.#findings.delete(name);
    }

    const problems = new Map<string, string>();
    const roots: Root[] = [];
    for (const mrc of used) {
      const { name } = mrc.metadata;
      const { root, error } = await this.#find(mrc, state);
      if (error) problems.set(name, error);
      // A root that is trusted stays so while its issuer is out of reach.
      const known = root ?? state?.roots.findLast((trusted) => trusted.name === name);
      if (known) roots.push(known);
    }
    const signerName = wishedSigner(all, state && signerOf(state).name).metadata.name;
    const signer = roots.find(({ name }) => name === signerName);
    return { mrcs: all, wish: signer && { signer: signer.id, roots }, problems };
  }

  async #find(mrc: MeshRootCertificate, state: RootState | undefined): Promise<Finding> {
    const { name } = mrc.metadata;
    const spec = JSON.stringify({ ...mrc.spec, role: undefined, intent: undefined });
    const known = this.#findings.get(name);
    const finding = known?.spec === spec ? known : { spec, dueAt: 0 };
    this.#findings.set(name, finding);
    if (finding.looking || performance.now() < finding.dueAt) return finding;

    finding.dueAt = Number.POSITIVE_INFINITY;
    finding.looking = true;
    const looked = this.#look(mrc, state, finding)
      .then(
        (found) => ({ ...found, error: undefined }),
        (error) => ({ root: undefined, revision: undefined, error: messageOf(error) }),
      )
      .then((found) => {
        const dueAt = Math.min(finding.dueAt, performance.now() + (found.root ? REREAD_MS : RETRY_MS));
        Object.assign(finding, found, { dueAt, looking: false });
      });
    await (mrc.spec.provider.tresor ? looked : Promise.race([looked, sleep(PATIENCE_MS, undefined, { ref: false })]));
    return finding;
  }

  async #look(
    mrc: MeshRootCertificate,
    state: RootState | undefined,
    last: Finding,
  ): Promise<Pick<Finding, "root" | "revision" | "askedAt">> {
    const { name } = mrc.metadata;
    const { provider } = mrc.spec;
    const secretOf = (of: typeof provider): string | undefined => (of.tresor ?? of.azureKeyVault)?.ca.secretRef.name;
    const hasRoot = state?.roots.some((root) => secretOf(root.provider) === secretOf(provider));
    const context = issuerContext(this.#store, this.#log, mrc.spec, !hasRoot || this.replaceable.has(name));
    const revision = provider.tresor ? undefined : await issuerRevision(provider, context);
    if (revision && revision === last.revision && performance.now() - last.askedAt! < REDISCOVER_MS) return last;

    const root = await (provider.tresor ? resolveTresor(this.#store, mrc, context) : discoverRoot(mrc, context));
    this.replaceable.delete(name);
    if (state?.former.some(({ id, compromised }) => compromised && id === root.id)) {
      throw new Error("this CA was dropped as compromised, and is not trusted again; give the root a new one");
    }
    return { root, revision, askedAt: performance.now() };
  }
}
