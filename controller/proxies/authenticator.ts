/** Who a token proves its bearer to be. */
export interface ProvenWorkload {
  /** The pod's UID. On a local mesh, a value that stays the same for one Workload. */
  uid: string;
  namespace: string;
  pod: string;
  serviceAccount: string;
}

/** What each store knows about who may join the mesh. */
export interface Authenticator {
  /**
   * Gives `undefined` for a token that proves nothing: unknown, expired, for another audience, or of a pod that is
   * gone. Rejects when it cannot tell.
   */
  authenticate(token: string): Promise<ProvenWorkload | undefined>;

  /**
   * Whether the workload may still be running. "Yes" may come from a cache. "No" lets a rotation go on without it, so
   * it must come from the source. Rejects when it cannot tell.
   */
  isRunning(workload: ProvenWorkload): Promise<boolean>;
}
