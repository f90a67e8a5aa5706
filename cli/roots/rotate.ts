// `postern rotate`. It only states wishes and watches: the controller keeps the steps safe, with or without it.
import { Ledger } from "../../controller/roots/ledger.ts";
import { managerOf } from "../../controller/roots/ownership.ts";
import { keyTypeOf } from "../../controller/roots/renewal-policy.ts";
import { NO_ORDERS, ordersDocument, type RootState, signerOf, stateDocument } from "../../controller/roots/state.ts";
import { isShared, replaceKey } from "../../controller/roots/tresor-keys.ts";
import type { Store } from "../../controller/store/store.ts";
import { Secret } from "../../shared/api/core.ts";
import { MeshRootCertificate, type Role, roleOf } from "../../shared/api/mesh-root-certificate.ts";
import { durationMs } from "../../shared/duration.ts";
import { createLogger } from "../../shared/log.ts";
import { formatTime } from "../../shared/pki/errors.ts";
import { Follower, holds, type Sight } from "./follow.ts";
import { type Plan, planRotation, type Target } from "./plan.ts";
import type { Terminal } from "./terminal.ts";

/** After a compromised root is dropped, how long the proxies' last acknowledgements are waited for. */
const LAST_WORDS_MS = 3000;
const COMPROMISED_ORDERS_KEPT = 16;

export interface RotateOptions extends Target {
  delete?: boolean;
  force?: boolean | string[];
  compromised?: boolean;
  timeout: string;
}

export async function rotate(store: Store, options: RotateOptions, terminal: Terminal): Promise<void> {
  const timeoutMs = durationMs(options.timeout);
  const state = await stateDocument(store).fetch();
  if (!state) throw new Error("this mesh has no root yet; start it first");
  const orders = ordersDocument(store);
  const plan = await planRotation(store, state, (await orders.fetch()) ?? NO_ORDERS, options);
  const { leaving, from, to } = plan;
  const follower = new Follower(store, plan, terminal, { timeoutMs, skipStuck: options.force === true });

  const way = from === to ? `to a new key for ${from}` : `from ${from} to ${to}`;
  terminal.say(`${plan.resumed ? "Resuming the rotation" : "Rotating"} ${way}.`);
  if (Array.isArray(options.force)) await follower.skip(await knownProxies(store, options.force));
  if (options.compromised) {
    await terminal.warn(
      "The old root is taken to be compromised. Every connection made under it will be cut, and a proxy that is " +
        "out of reach will fail until it has caught up with the controller.",
    );
  }
  await orders.update((current = NO_ORDERS) => ({
    ...current,
    begun: { leaving, from, to },
    compromised: [...current.compromised, ...(options.compromised ? [leaving] : [])].slice(-COMPROMISED_ORDERS_KEPT),
  }));

  if (from === to) await beginInPlace(store, plan, state, options);
  else await walkRoles(store, plan, follower, terminal);

  const end = await follower.until((sight) => isThrough(sight, plan, options));
  await orders.update((current) => current && { ...current, begun: undefined });
  const signer = signerOf(end.state);
  terminal.say(`Done: ${signer.name} signs, until ${formatTime(signer.notAfter)}. The old root is no longer trusted.`);
  if (options.delete && from !== to) await deleteRoot(store, from, terminal);
}

function isThrough({ state, from, to, fromGone, stillMs }: Sight, { leaving }: Plan, options: RotateOptions): boolean {
  if (state.roots.some(({ id }) => id === leaving) || to?.rootId !== state.signer) return false;
  const acknowledged = holds(to, "Ready") && (fromGone || holds(from, "Ready"));
  return acknowledged || (options.compromised === true && stillMs > LAST_WORDS_MS);
}

/** For a root whose roles are someone else's to change. */
async function beginInPlace(store: Store, plan: Plan, state: RootState, { keyType }: Target): Promise<void> {
  const signer = signerOf(state);
  if (signer.id !== plan.leaving || state.roots.some(({ id, name }) => name === plan.to && id !== signer.id)) return;
  const mrc = store.get(MeshRootCertificate, store.controlPlaneNamespace, plan.to)!;
  await replaceKey(store, mrc, keyType ?? keyTypeOf(signer), createLogger("rotate"));
}

/** OSM's steps. Once the new root has proved sound they are applied back to back, so an interruption holds up nothing. */
async function walkRoles(store: Store, plan: Plan, follower: Follower, terminal: Terminal): Promise<void> {
  const namespace = store.controlPlaneNamespace;
  const { from, to, create } = plan;
  if (create) {
    const spec = { ...create, role: "passive" as const, intent: undefined };
    await store.createIfAbsent(MeshRootCertificate, { metadata: { namespace, name: to }, spec });
  }
  const move = async (name: string, was: Role, role: Role): Promise<void> => {
    const current = await store.fetch(MeshRootCertificate, namespace, name);
    if (!current || roleOf(current) !== was) return;
    const manager = managerOf(current);
    if (manager) {
      const roles = `make ${to} active and ${from} inactive there`;
      throw new Error(`${name} is managed by ${manager}; ${roles}, and run the command again to follow`);
    }
    await store.update(MeshRootCertificate, namespace, name, () => ({ spec: { role, intent: null } }));
    terminal.say(`  ${name} is now ${role}`);
  };
  await move(to, "inactive", "passive");
  await follower.until(({ state }) => state.roots.some(({ name }) => name === to));
  await move(to, "passive", "active");
  await move(from, "active", "passive");
  await move(from, "passive", "inactive");
}

/** A slip in a name would leave the rotation waiting for no reason that the user can see. */
async function knownProxies(store: Store, names: string[]): Promise<string[]> {
  const records = await new Ledger(store, createLogger("rotate")).fetch();
  const waitedFor = store
    .list(MeshRootCertificate, store.controlPlaneNamespace)
    .flatMap(({ status }) => status?.waitingFor?.map(({ name }) => name) ?? []);
  const known = new Set([...records.map(({ namespace, pod }) => `${namespace}/${pod}`), ...waitedFor]);
  const unknown = names.filter((name) => !known.has(name));
  if (unknown.length > 0) throw new Error(`no proxy is called ${unknown.join(" or ")}; name each as namespace/pod`);
  return names;
}

async function deleteRoot(store: Store, name: string, terminal: Terminal): Promise<void> {
  const namespace = store.controlPlaneNamespace;
  const mrc = await store.fetch(MeshRootCertificate, namespace, name);
  if (!mrc) return;
  const ref = isShared(store, mrc) ? undefined : mrc.spec.provider.tresor?.ca.secretRef;
  const secret = ref && (await store.fetch(Secret, ref.namespace ?? namespace, ref.name));
  for (const [kind, resource] of [
    [MeshRootCertificate, mrc],
    [Secret, secret],
  ] as const) {
    if (!resource) continue;
    const manager = managerOf(resource);
    if (!manager) await store.delete(kind, resource.metadata.namespace, resource.metadata.name);
    terminal.say(`${kind.kind} ${resource.metadata.name} is ${manager ? `left to ${manager}` : "deleted"}.`);
  }
}
