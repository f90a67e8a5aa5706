// Who a rotation must wait for.
import type { Revocation } from "../../shared/api/revocation.ts";
import type { Party } from "./decide.ts";
import { type ProxyRecord, presentedRoots } from "./ledger-records.ts";
import { revocationOf } from "./revocations.ts";
import type { Followers, Orders, RootState } from "./state.ts";

/** A replica that runs follows a change within seconds. One that has not after this long is taken to be dead. */
const REPLICA_PATIENCE_MS = 15_000;

export interface Census {
  state: RootState;
  /** Of the proxies whose pods may still run, connected or not. */
  records: readonly ProxyRecord[];
  followers: Followers;
  /** The names of the published copies. */
  copies: readonly string[];
  /** The replica that asks. */
  self: string;
  revocations: readonly Revocation[];
  orders: Orders;
  now: number;
}

export function listParties(census: Census): Party[] {
  const { state, records, followers, copies, revocations, now } = census;
  const everyRoot = state.roots.map(({ id }) => id);
  const dead = deadReplicas(census);

  const proxies = records
    // A revoked proxy can get no new certificate, and would be waited for in vain.
    .filter((record) => !revocationOf(revocations, record))
    .map((record): Party => {
      const name = `${record.namespace}/${record.pod}`;
      return { kind: "proxy", name, epoch: record.epoch, presents: presentedRoots(record, now) };
    })
    .filter(({ presents }) => presents.length > 0);
  // A replica checks no certificates, so it has nothing to trust.
  const replicas = Object.entries(followers.replicas)
    .filter(([name]) => !dead.includes(name))
    .map(([name, since]): Party => {
      return { kind: "replica", name, epoch: state.epoch, presents: since >= state.signingSince ? [] : everyRoot };
    });
  const published = copies.map((name): Party => {
    const { epoch, presents } = followers.copies[name] ?? { epoch: 0, presents: [] };
    return { kind: "copy", name, epoch, presents: epoch >= state.signingSince ? presents : everyRoot };
  });

  const skipped = skippedNames(census);
  return [...proxies, ...replicas, ...published].map((party) =>
    skipped.has(party.name) ? { ...party, skipped: true } : party,
  );
}

/** One that was only slow writes itself back in. */
export function deadReplicas({ state, followers, self, now }: Census): string[] {
  if (state.roots.length === 1 || now - state.signingSince < REPLICA_PATIENCE_MS) return [];
  return Object.entries(followers.replicas).flatMap(([name, since]) =>
    name !== self && since < state.signingSince ? name : [],
  );
}

function skippedNames({ state, orders, now }: Census): Set<string> {
  const underWay = (leaving: string): boolean =>
    state.roots.some(({ id }) => id === leaving) ||
    state.former.some(({ id, droppedAt }) => id === leaving && droppedAt === state.epoch);
  return new Set(
    orders.skipped.filter(({ leaving, until }) => until > now && underWay(leaving)).map(({ name }) => name),
  );
}
