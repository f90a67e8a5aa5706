// Everything about roots that one replica runs.
import type { Registry } from "prom-client";
import { certificatesToPem, privateKeyToPem } from "../../shared/pki/files.ts";
import type { Credential } from "../../shared/pki/manager.ts";
import { copyFor } from "./copies.ts";
import { type FirstStateOptions, loadState } from "./first-state.ts";
import { GatewaySecret } from "./gateway.ts";
import { Leader } from "./leader.ts";
import { Ledger } from "./ledger.ts";
import { registerRootMetrics } from "./metrics.ts";
import type { PublishedTrust, TrustPublisher } from "./publisher.ts";
import { ServerCertificates } from "./server-certificates.ts";
import { Signers } from "./signers.ts";
import { signerOf } from "./state.ts";
import { publishedTrust, StateView } from "./state-view.ts";
import { Wishes } from "./wishes.ts";

export type { PublishedTrust, TrustPublisher };

/** The kubelet takes up to a minute and a half to refresh a mounted Secret. */
const MOUNT_DELAY_MS = 90_000;
const LOCAL_DELAY_MS = 2000;
/** Keeps the metric of the issuer's expiry true while nothing is being signed. */
const REOPEN_MS = 10_000;

export interface RootsOptions extends Omit<FirstStateOptions, "lostSecret"> {
  registry: Registry;
  /** Tells this replica from the others: its pod's name. */
  replica: string;
  publishers?: readonly TrustPublisher[];
  inCluster?: boolean;
}

export interface ServerCertificate {
  /** PEM. */
  cert: string;
  key: string;
  credential: Credential;
}

export interface Roots {
  readonly view: StateView;
  readonly ledger: Ledger;
  readonly signers: Signers;
  trust(): PublishedTrust;
  /** Calls back when `trust` has changed. Returns the way to stop. */
  onChange(listener: () => void): () => void;
  /** Calls back with a certificate before it resolves, and again at each renewal and change of root. */
  serve(names: { dnsNames: readonly string[] }, listener: (certificate: ServerCertificate) => void): Promise<void>;
  /** Whether this replica serves under that name. */
  isOwnName(dnsName: string): boolean;
  close(): Promise<void>;
}

export async function startRoots(options: RootsOptions): Promise<Roots> {
  const { store, log, registry, replica, publishers = [], inCluster } = options;
  const ledger = new Ledger(store, log);
  const wishes = new Wishes(store, log);
  const first = await loadState({ ...options, lostSecret: inCluster ? "replace" : "restore" }, wishes, ledger);
  const view = new StateView(store, first, log);

  const signers = new Signers(store, log);
  signers.onSurprise = () => wishes.invalidate(true);
  view.subscribe(() => signers.keepOnly(view.current.roots));
  // An error here comes up again, and is reported, when something is to be signed.
  const reopener = setInterval(() => signers.open(signerOf(view.current)).catch(() => {}), REOPEN_MS);

  const gateway = new GatewaySecret(store, signers, inCluster ? MOUNT_DELAY_MS : LOCAL_DELAY_MS);
  const parts = { store, view, ledger, signers, wishes, replica, log };
  const certificates = new ServerCertificates(parts);
  const leader = new Leader({ ...parts, copies: [...publishers.map(copyFor), gateway] });
  registerRootMetrics(registry, () => ({
    state: view.current,
    issuerExpiry: signers.expiryOf(view.current.signer),
    progress: leader.progress,
  }));

  return {
    view,
    ledger,
    signers,
    trust: () => publishedTrust(view.current),
    onChange: (listener) => view.subscribe(listener),
    serve: ({ dnsNames }, listener) =>
      certificates.serve(dnsNames, (credential) =>
        listener({ cert: certificatesToPem(credential.chain), key: privateKeyToPem(credential.key), credential }),
      ),
    isOwnName: (dnsName) => certificates.isServed(dnsName),
    async close() {
      clearInterval(reopener);
      view.close();
      await Promise.all([leader.close(), certificates.close(), ledger.close()]);
      signers.keepOnly([]);
    },
  };
}
