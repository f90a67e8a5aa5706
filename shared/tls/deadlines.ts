// The engine has no timers. These are the adapters'.
import { MAX_TIMER_MS } from "../pki/deadline.ts";
import { TlsError } from "./errors.ts";

const HANDSHAKE_TIMEOUT_MS = 120_000;
/** Closing with unread input resets the connection, which can take our alert with it. A peer gets this long to read it. */
export const ALERT_LINGER_MS = 1000;

export function handshakeTimer(
  timeoutMs: number | undefined,
  fail: (error: TlsError) => void,
): ReturnType<typeof setTimeout> {
  const limit = Math.min(timeoutMs || HANDSHAKE_TIMEOUT_MS, MAX_TIMER_MS);
  return setTimeout(() => fail(new TlsError("timeout", `the TLS handshake took over ${limit} ms`)), limit);
}
