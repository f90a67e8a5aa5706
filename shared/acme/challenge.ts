export type ChallengeType = "http-01" | "tls-alpn-01" | "dns-01";

export interface Identifier {
  type: "dns" | "ip";
  value: string;
}

export interface Challenge {
  /** A wildcard's is the domain without `*.`. */
  identifier: Identifier;
  token: string;
  keyAuthorization: string;
}

/** Proves control of names in one way. */
export interface ChallengeSolver {
  readonly type: ChallengeType;
  present(challenge: Challenge, signal: AbortSignal): Promise<void>;
  /** Waits until the CA could see it. Called once all of an order's challenges have been presented. */
  settle?(challenge: Challenge, signal: AbortSignal): Promise<void>;
  /** Called for every challenge that `present` was called for, whatever came of it. */
  cleanUp(challenge: Challenge, signal: AbortSignal): Promise<void>;
}
