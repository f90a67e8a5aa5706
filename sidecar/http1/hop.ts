// Apps' `Connection` headers pass unchanged, yet a connection between two sidecars should outlive them: it cost a
// handshake. So sidecars manage theirs with a header of their own, which no app sees or can set.

export const HOP = "postern-hop";

/** On a connection's first request: the caller is a sidecar, and understands the answers below. */
export const HOP_OFFER = `${HOP}: 1\r\n`;

/**
 * - `keep`: this connection stays open, whatever `Connection` says.
 * - `close`: it closes after this answer, though the app's would not have.
 * - `unsent`: it is closing, and the app did not see the request.
 * - `unreachable`: the app could not be reached, and did not see the request.
 */
export type HopAnswer = "keep" | "close" | "unsent" | "unreachable";

export function hopLine(answer: HopAnswer): string {
  return `${HOP}: ${answer}\r\n`;
}
