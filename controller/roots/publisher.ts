/** The roots in force, for those who cannot be told over a stream. */
export interface PublishedTrust {
  /** Every trusted root, as for a caBundle. */
  pem: string;
  /** The same, with the heading by which a sidecar tells a newer trust file from an older one. */
  trustFile: string;
}

/** A copy of the roots kept outside the controller. A rotation takes no step until each copy is up to date. */
export interface TrustPublisher {
  /** Shown in status while it is waited for. */
  name: string;
  /** How long its readers may take to notice a write. */
  settleMs: number;
  /** Called on the leader at each change, and now and then besides. Resolves once written; safe to repeat. */
  publish(trust: PublishedTrust): Promise<void>;
}
