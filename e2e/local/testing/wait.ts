import { setTimeout as sleep } from "node:timers/promises";

/** Polls until `check` gives something truthy without throwing, and returns that. */
export async function waitFor<T>(
  what: string,
  check: () => T | Promise<T>,
  timeoutMs = 60_000,
): Promise<NonNullable<Exclude<T, false>>> {
  const deadline = performance.now() + timeoutMs;
  for (;;) {
    let cause: unknown;
    try {
      const value = await check();
      if (value) return value as NonNullable<Exclude<T, false>>;
    } catch (error) {
      if (error instanceof GiveUp) throw error;
      cause = error;
    }
    if (performance.now() > deadline)
      throw new Error(`timed out waiting for ${what}${cause ? `: ${cause}` : ""}`, { cause });
    await sleep(40);
  }
}

/** Thrown by a check that can no longer come true. */
export class GiveUp extends Error {}
