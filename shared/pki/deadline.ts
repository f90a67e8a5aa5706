import { PkiError } from "./errors.ts";

/** A timer set for longer than this, some 24 days, fires at once. */
export const MAX_TIMER_MS: number = 2 ** 31 - 1;

/** Runs `work` until it ends, `cancel` fires or the time is up, even if the work ignores its signal. */
export async function withDeadline<T>(
  who: string,
  timeoutMs: number,
  cancel: AbortSignal | undefined,
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  cancel?.throwIfAborted();
  const stop = new AbortController();
  const stopped = new Promise<never>((_, reject) => {
    stop.signal.addEventListener("abort", () => reject(stop.signal.reason));
  });
  const passOn = (): void => stop.abort(cancel?.reason);
  cancel?.addEventListener("abort", passOn);
  const timer = setTimeout(
    () => {
      stop.abort(new PkiError("ISSUER_UNAVAILABLE", `${who} did not answer within ${timeoutMs / 1000} s`));
    },
    Math.min(timeoutMs, MAX_TIMER_MS),
  );
  try {
    return await Promise.race([stopped, work(stop.signal)]);
  } finally {
    clearTimeout(timer);
    cancel?.removeEventListener("abort", passOn);
  }
}
