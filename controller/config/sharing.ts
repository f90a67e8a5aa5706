import { isDeepStrictEqual } from "node:util";

/** `previous` when it says the same as `next`, so that what has not changed keeps its identity and is not sent again. */
export function keep<T>(previous: T | undefined, next: T): T {
  return isDeepStrictEqual(previous, next) ? (previous as T) : next;
}

export function remember<K, V>(
  known: { get(key: K): V | undefined; set(key: K, value: V): unknown },
  key: K,
  make: () => V,
): V {
  let value = known.get(key);
  if (value === undefined) {
    value = make();
    known.set(key, value);
  }
  return value;
}

/** Groups items under each of their keys, in the order given. */
export function indexBy<T>(items: Iterable<T>, keysOf: (item: T) => Iterable<string>): Map<string, T[]> {
  const index = new Map<string, T[]>();
  for (const item of items) {
    for (const key of new Set(keysOf(item))) remember(index, key, () => []).push(item);
  }
  return index;
}

/** Leaves out undefined fields, so that a value is equal to what it becomes on the stream. */
export function defined<T extends object>(value: T): T {
  return Object.fromEntries(Object.entries(value).filter(([, field]) => field !== undefined)) as T;
}
