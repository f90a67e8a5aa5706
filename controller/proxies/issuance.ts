// From a proven workload's CSR to its certificate.
import { setTimeout as sleep } from "node:timers/promises";
import { parseSwitch, WORKLOAD_API_ANNOTATION } from "../../shared/api/labels.ts";
import { durationMs } from "../../shared/duration.ts";
import type { Certificate } from "../../shared/pki/certificate.ts";
import { checkCsrNames, readCsr } from "../../shared/pki/csr.ts";
import { chainEnd } from "../../shared/pki/renewal.ts";
import type { CertificateTerms, SidecarMessage } from "../../shared/protocol/messages.ts";
import { workloadNames } from "../../shared/protocol/workload-names.ts";
import { isRunning } from "../roots/departures.ts";
import type { Roots } from "../roots/index.ts";
import { revocationOf, revocationsOf } from "../roots/revocations.ts";
import { signerOf } from "../roots/state.ts";
import { meshSettings, type Store } from "../store/store.ts";
import { findWorkload, type MeshWorkload } from "../store/workloads.ts";
import { createLimiter } from "./limiter.ts";

/** Keeps a restart of the whole mesh from swamping an outside issuer. */
const MAX_SIGNING_AT_ONCE = 32;
/** How long a renewal waits for the store. */
const STORE_PATIENCE_MS = 2000;
/** A replica that cannot read the store hears of no revocation, so it renews for only this long. */
const MAX_BLIND_MS = 600_000;

export class Denial extends Error {
  readonly code: "REVOKED" | "SIGNER_CHANGED" | "NOT_ALLOWED" | "TOO_MANY_REQUESTS";

  constructor(code: Denial["code"], message: string) {
    super(message);
    this.code = code;
  }
}

export class Issuance {
  readonly #store: Store;
  readonly #roots: Roots;
  readonly #limit = createLimiter(MAX_SIGNING_AT_ONCE);

  constructor(store: Store, roots: Roots) {
    this.#store = store;
    this.#roots = roots;
  }

  termsFor({ namespace, serviceAccount }: MeshWorkload): CertificateTerms {
    const { serviceCertValidityDuration, keyType } = meshSettings(this.#store).certificate;
    return { namespace, serviceAccount, lifetimeMs: durationMs(serviceCertValidityDuration), keyType };
  }

  isRevoked(workload: MeshWorkload): boolean {
    return revocationOf(revocationsOf(this.#store), workload) !== undefined;
  }

  /**
   * The certificate is written to the ledger first, and the state is read afterwards; the leader writes the state
   * first, and reads the ledger afterwards. So either the leader's next step waits for this proxy, or this replica has
   * learnt of the step before, and sends its roots ahead of the certificate.
   */
  async issue(
    workload: MeshWorkload,
    request: Extract<SidecarMessage, { type: "csr" }>,
    signal: AbortSignal,
  ): Promise<Certificate[]> {
    const { view, ledger } = this.#roots;
    const chain = await this.#limit(() => this.#sign(workload, request, signal));
    const { root, purpose } = request;
    const certificate = {
      serial: chain[0]!.serial,
      notAfter: chainEnd(chain),
      root,
      purpose,
      request: request.request,
    };
    const stored = ledger.recordIssued(workload, certificate).then(() => view.refresh());
    if (this.#isPlainRenewal(workload, root)) {
      const excused = stored.catch(() => ledger.reportUnrecorded(workload, certificate.notAfter));
      await Promise.race([excused, sleep(STORE_PATIENCE_MS, undefined, { ref: false })]);
    } else {
      await stored;
    }
    this.#checkStillWanted(workload, request.root);
    return chain;
  }

  async #sign(
    workload: MeshWorkload,
    { root: rootId, purpose, csr: pem }: Extract<SidecarMessage, { type: "csr" }>,
    signal: AbortSignal,
  ): Promise<Certificate[]> {
    signal.throwIfAborted();
    if (!(await isRunning(this.#store, workload))) throw new Denial("NOT_ALLOWED", `${workload.key} has ended`);
    if (!this.#store.monitors(workload.namespace)) {
      throw new Denial("NOT_ALLOWED", `namespace ${workload.namespace} has left the mesh`);
    }
    this.#checkStillWanted(workload, rootId);
    const { annotations } = findWorkload(this.#store, workload.namespace, workload.pod) ?? workload;
    if (purpose === "workload-api" && !parseSwitch(annotations[WORKLOAD_API_ANNOTATION])) {
      throw new Denial("NOT_ALLOWED", `${workload.key} lacks the annotation ${WORKLOAD_API_ANNOTATION}: enabled`);
    }

    const root = signerOf(this.#roots.view.current);
    const names = workloadNames(workload, root, purpose);
    // Dots in an account's name can spell the name of a Service.
    if (names.dnsNames?.some((name) => this.#roots.isOwnName(name))) {
      throw new Denial("NOT_ALLOWED", `${names.dnsNames} is the controller's own name`);
    }
    const csr = readCsr(pem);
    checkCsrNames(csr, names);
    return this.#roots.signers.sign(root, { csr: csr.pem, lifetimeMs: this.termsFor(workload).lifetimeMs, signal });
  }

  /**
   * Traffic outlasts a store that is away or full. The ledger already shows this proxy under this root, so a rotation
   * waits for it for as long as it would have worked without the renewal.
   */
  #isPlainRenewal({ uid }: MeshWorkload, rootId: string): boolean {
    const { view, ledger } = this.#roots;
    const recorded = ledger.cachedRecord(uid)?.held.some(({ root }) => root === rootId) ?? false;
    return recorded && view.current.roots.length === 1 && view.ageMs < MAX_BLIND_MS;
  }

  #checkStillWanted(workload: MeshWorkload, rootId: string): void {
    const revocation = revocationOf(revocationsOf(this.#store), workload);
    if (revocation) throw new Denial("REVOKED", `${workload.key} is revoked by Revocation ${revocation.metadata.name}`);
    if (this.#roots.view.current.signer !== rootId) throw new Denial("SIGNER_CHANGED", "another root signs now");
  }
}
