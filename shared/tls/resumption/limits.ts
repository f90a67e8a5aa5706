/** RFC 8446 §4.6.1. A server counts it from the last full handshake, so resuming cannot prolong a session. */
export const MAX_SESSION_AGE_MS: number = 7 * 24 * 3_600_000;

/** A longer ticket would leave too little room in a ClientHello, and would bloat the cache. */
export const MAX_TICKET_LENGTH: number = 16 * 1024;
