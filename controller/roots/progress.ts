// How far each MeshRootCertificate is from what its role asks, and who is holding it up. Pure.
import type { Role, RootPhase } from "../../shared/api/mesh-root-certificate.ts";
import type { Party, Situation, Wish } from "./decide.ts";
import { type Root, signerOf } from "./state.ts";

export interface Laggard {
  kind: Party["kind"];
  name: string;
  reason: string;
}

export interface Progress {
  phase: RootPhase;
  /** The newest root of that name that is wished for or trusted. */
  root: Root | undefined;
  /** The mesh is where the role asks, and everyone has acknowledged that. */
  ready: boolean;
  trustedByAll: boolean;
  signing: boolean;
  laggards: Laggard[];
  liveProxies: number;
  acknowledgedProxies: number;
}

export function progressOf(name: string, { state, wish, parties }: Situation): Progress {
  // A CA that is replaced in place leaves two roots under one name for a while.
  const trusted = state.roots.filter((root) => root.name === name);
  const wanted = wish.roots.find((root) => root.name === name);
  const present = trusted.find(({ id }) => id === wanted?.id);
  const signer = signerOf(state);
  const signing = signer.name === name;
  const successor = signing ? state.roots.find(({ id }) => id === wish.signer && id !== signer.id) : undefined;
  const dropped = state.former.findLast((root) => root.name === name);

  const distrusts = (party: Party): string | undefined => {
    const root = [present, successor].find((root) => root && party.epoch < root.trustedSince);
    return root && `has not acknowledged trusting ${root.name}`;
  };
  const presentsOld = (party: Party): string | undefined => {
    const root = (signing ? state.roots : trusted).find(({ id }) => id !== signer.id && party.presents.includes(id));
    return (
      root && `still presents a certificate from ${root.name === signer.name ? "the old key of " : ""}${root.name}`
    );
  };
  const stillTrusts = (party: Party): string | undefined =>
    dropped && party.epoch < dropped.droppedAt ? `has not acknowledged dropping ${name}` : undefined;

  const behind = parties.flatMap((party) => {
    const reason = distrusts(party) ?? presentsOld(party) ?? stillTrusts(party);
    return reason ? { party, reason } : [];
  });
  const awaited = behind.filter(({ party }) => !party.skipped);
  const anyone = (lags: (party: Party) => unknown): boolean => awaited.some(({ party }) => lags(party));
  const leftovers = trusted.some((root) => root !== present);

  const phase = ((): RootPhase => {
    if (!wanted) return leftovers ? "retiring" : awaited.length > 0 ? "distrusting" : "inactive";
    if (!present) return "pending";
    if (present.id === signer.id) {
      if (wish.signer !== signer.id) return "retiring";
      return leftovers || anyone(presentsOld) ? "issuing" : "active";
    }
    if (anyone(distrusts) || wish.signer === present.id) return "trusting";
    return leftovers || anyone(presentsOld) ? "retiring" : "trusted";
  })();

  const liveProxies = parties.filter(({ kind }) => kind === "proxy").length;
  return {
    phase,
    root: wanted ?? trusted.at(-1),
    ready: awaited.length === 0 && (phase === "active" || phase === "trusted" || phase === "inactive"),
    trustedByAll: trusted.some((root) => parties.every((party) => party.skipped || party.epoch >= root.trustedSince)),
    signing,
    laggards: awaited
      .map(({ party: { kind, name }, reason }) => ({ kind, name, reason }))
      .sort((a, b) => Number(b.kind === "proxy") - Number(a.kind === "proxy") || (a.name < b.name ? -1 : 1)),
    liveProxies,
    acknowledgedProxies: liveProxies - behind.filter(({ party }) => party.kind === "proxy").length,
  };
}

/** With no wish to follow, the mesh stays as it is, and that is not what a role asks for merely by being steady. */
export function inViewOfRole(progress: Progress, role: Role, wish: Wish | undefined): Progress {
  if (wish) return progress;
  const trusted = progress.root !== undefined;
  if (role === "inactive") return trusted ? { ...progress, phase: "retiring", ready: false } : progress;
  return { ...progress, phase: trusted ? progress.phase : "pending", ready: false };
}
