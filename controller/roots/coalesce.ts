/**
 * Runs `task` one call at a time. Each caller gets the outcome of a run that began after its call, and callers that
 * come during one run share the next.
 */
export function coalesce<T>(task: () => Promise<T>): () => Promise<T> {
  let running: Promise<unknown> = Promise.resolve();
  let next: Promise<T> | undefined;
  return () => {
    if (!next) {
      next = running.then(() => {
        next = undefined;
        return task();
      });
      running = next.catch(() => {});
    }
    return next;
  };
}
