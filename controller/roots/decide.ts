// The rules of rotation, as a pure function. Two things hold before and after every step:
//   1. Nothing is signed by a root until every live party has acknowledged trusting it.
//   2. A root stays trusted until no live party presents a certificate from it.
import type { Root, RootState } from "./state.ts";

/** Enough to report on the last few rotations. */
const FORMER_ROOTS_KEPT = 16;

/** Where the roles would have the mesh be. The signer is one of the roots. */
export interface Wish {
  signer: string;
  roots: Root[];
}

/** Anyone whom a step could break: a live proxy, a controller replica, or a published copy of the roots. */
export interface Party {
  kind: "proxy" | "replica" | "copy";
  name: string;
  /** The latest state that it has acknowledged. */
  epoch: number;
  /** The roots of the certificates that it may present. */
  presents: readonly string[];
  /** A user has chosen to go on without it. */
  skipped?: boolean;
}

export interface Situation {
  state: RootState;
  wish: Wish;
  /** Must have been read after `state` was, or a party that joined in between could be missed. */
  parties: readonly Party[];
  /** Roots to be left in haste. */
  compromised: readonly string[];
  now: number;
}

export interface Step {
  action: "trust" | "sign" | "drop";
  root: Root;
  next: RootState;
}

/** The one step that is both wished for and safe now, if there is one. */
export function nextStep(situation: Situation): Step | undefined {
  const { state, wish, compromised, now } = situation;
  // Taking the time as the epoch keeps acknowledgements of a lost or restored state from counting for a later one.
  const epoch = Math.max(state.epoch + 1, now);
  const base = { ...state, epoch };
  const parties = outOfPatience(situation) ? [] : situation.parties.filter((party) => !party.skipped);

  const missing = wish.roots.find((root) => !state.roots.some(({ id }) => id === root.id));
  if (missing) {
    const roots = [...state.roots, { ...missing, trustedSince: epoch }];
    const former = state.former.filter(({ id }) => id !== missing.id);
    return { action: "trust", root: missing, next: { ...base, roots, former } };
  }

  const signer = state.roots.find(({ id }) => id === wish.signer)!;
  // An acknowledgement from before `trustedSince` does not count: the root may have been dropped in between.
  if (signer.id !== state.signer && parties.every((party) => party.epoch >= signer.trustedSince)) {
    return { action: "sign", root: signer, next: { ...base, signer: signer.id, signingSince: epoch } };
  }

  const unused = state.roots.find(
    ({ id }) =>
      id !== state.signer &&
      !wish.roots.some((root) => root.id === id) &&
      !parties.some((party) => party.presents.includes(id)),
  );
  if (!unused) return undefined;
  const { id, name } = unused;
  const former = [...state.former, { id, name, droppedAt: epoch, compromised: compromised.includes(id) }];
  const roots = state.roots.filter((root) => root !== unused);
  return { action: "drop", root: unused, next: { ...base, roots, former: former.slice(-FORMER_ROOTS_KEPT) } };
}

/** How long each step waits when a root is compromised: enough for every connected proxy to answer. */
export function patienceMs(parties: number): number {
  return 10_000 + 25 * parties;
}

/** Whoever holds a stolen key must not be able to keep it trusted by staying silent. */
function outOfPatience({ state, wish, parties, compromised, now }: Situation): boolean {
  const leaving = state.roots.some(({ id }) => compromised.includes(id) && id !== wish.signer);
  return leaving && now - state.epoch >= patienceMs(parties.length);
}

/** The state of a mesh that has none. Should it only have been lost, the root that proxies present goes on signing. */
export function firstState(wish: Wish, parties: readonly Party[], now: number): RootState {
  const presented = (id: string): boolean => parties.some((party) => party.presents.includes(id));
  const signer = presented(wish.signer) ? wish.signer : (wish.roots.find(({ id }) => presented(id))?.id ?? wish.signer);
  const roots = wish.roots.map((root) => ({ ...root, trustedSince: now }));
  return { version: 1, epoch: now, signer, signingSince: now, roots, former: [] };
}
