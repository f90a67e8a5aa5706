// The effective state of the roots, and the orders that users add to it. Both are stored, so that any replica can lead.
import { z } from "zod";
import { providerSchema } from "../../shared/api/providers.ts";
import type { Trust } from "../../shared/protocol/messages.ts";
import type { Store } from "../store/store.ts";
import { Document } from "./documents.ts";

/** A MeshRootCertificate together with the CA that it led to. It holds no key. */
const root = z.object({
  id: z.string(),
  name: z.string(),
  pem: z.string(),
  trustDomain: z.string(),
  spiffeEnabled: z.boolean(),
  provider: providerSchema,
  notBefore: z.number(),
  notAfter: z.number(),
});
export type Root = z.output<typeof root>;

/** Every `…Since` and `…At` is an epoch: the time of a step in milliseconds, raised where needed so that it grows. */
const rootState = z
  .object({
    version: z.literal(1),
    epoch: z.number(),
    signer: z.string(),
    signingSince: z.number(),
    roots: z.array(root.extend({ trustedSince: z.number() })),
    former: z.array(z.object({ id: z.string(), name: z.string(), droppedAt: z.number(), compromised: z.boolean() })),
  })
  .refine(({ roots, signer }) => roots.some(({ id }) => id === signer));
export type RootState = z.output<typeof rootState>;

export function stateDocument(store: Store): Document<RootState> {
  return new Document(store, "postern-roots", rootState);
}

export function signerOf(state: RootState): RootState["roots"][number] {
  return state.roots.find(({ id }) => id === state.signer)!;
}

export function trustOf({ epoch, signer, roots, former }: RootState): Trust {
  return {
    epoch,
    signer,
    roots: roots.map(({ id, name, pem, trustDomain, spiffeEnabled }) => ({
      id,
      name,
      pem,
      trustDomain,
      spiffeEnabled,
    })),
    compromised: former.filter(({ compromised }) => compromised).map(({ id }) => id),
  };
}

const orders = z.object({
  version: z.literal(1),
  /** Proxies that are not waited for, by `<namespace>/<pod>`, in the rotation that leaves the root `leaving`. */
  skipped: z.array(z.object({ name: z.string(), leaving: z.string(), until: z.number() })),
  compromised: z.array(z.string()),
  /** What `postern rotate` has begun and not yet seen through: the root to leave, and two MeshRootCertificates. */
  begun: z.object({ leaving: z.string(), from: z.string(), to: z.string() }).optional(),
});
export type Orders = z.output<typeof orders>;

export const NO_ORDERS: Orders = { version: 1, skipped: [], compromised: [] };

export function ordersDocument(store: Store): Document<Orders> {
  return new Document(store, "postern-rotation", orders, () => {});
}

/** The acknowledgements of those who are not proxies. */
const followers = z.object({
  version: z.literal(1),
  /** Each replica, with the `signingSince` that its own certificates have caught up with. */
  replicas: z.record(z.string(), z.number()),
  /** Each published copy, with the state that its readers have had time to notice. */
  copies: z.record(z.string(), z.object({ epoch: z.number(), presents: z.array(z.string()) })),
});
export type Followers = z.output<typeof followers>;

export function noFollowers(): Followers {
  return { version: 1, replicas: {}, copies: {} };
}

export function followersDocument(store: Store): Document<Followers> {
  return new Document(store, "postern-followers", followers, () => {});
}
