// Which rotation `postern rotate` is to see through: one that is under way, or a new one.
import { randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { managerOf } from "../../controller/roots/ownership.ts";
import { keyTypeOf } from "../../controller/roots/renewal-policy.ts";
import { faultInRoles, inUse } from "../../controller/roots/roles.ts";
import { type Orders, type RootState, signerOf } from "../../controller/roots/state.ts";
import { signsAsRoot } from "../../controller/roots/tresor-keys.ts";
import type { Store } from "../../controller/store/store.ts";
import { readManifests } from "../../shared/api/manifests.ts";
import {
  DEFAULT_CA_SECRET,
  DEFAULT_ROOT_NAME,
  MeshRootCertificate,
  type RootSpec,
  roleOf,
} from "../../shared/api/mesh-root-certificate.ts";
import type { KeyType } from "../../shared/pki/key-types.ts";

export interface Target {
  trustDomain?: string;
  keyType?: KeyType;
  file?: string;
  meshrootcertificate?: string;
}

export interface Plan {
  /** The id of the root to leave. */
  leaving: string;
  /** MeshRootCertificates. They are the same when the key is replaced in place. */
  from: string;
  to: string;
  resumed: boolean;
  /** The spec of `to`, when it is yet to be created. */
  create?: RootSpec;
}

export async function planRotation(
  store: Store,
  state: RootState,
  orders: Orders,
  target: Target & { compromised?: boolean },
): Promise<Plan> {
  const all = store.list(MeshRootCertificate, store.controlPlaneNamespace);
  const fault = faultInRoles(all);
  if (fault) throw new Error(`the roles cannot be followed as they are: ${fault}`);
  const given = target.file ? readRootFile(store, target.file) : undefined;
  const wanted = target.meshrootcertificate ?? given?.metadata.name;

  const underWay = findUnderWay(all, state, orders, Boolean(target.compromised));
  if (underWay) {
    const to = all.find(({ metadata }) => metadata.name === underWay.to);
    const differs =
      (wanted && wanted !== underWay.to) || (target.trustDomain && target.trustDomain !== to?.spec.trustDomain);
    if (!differs) return { ...underWay, resumed: true };
    if (state.roots.length > 1 || inUse(all).length > 1) {
      throw new Error(`a rotation to ${underWay.to} is under way; finish it with \`postern rotate\`, or roll it back`);
    }
  }

  const signer = signerOf(state);
  const from = all.find(({ metadata }) => metadata.name === signer.name);
  if (!from) throw new Error(`the root that signs, ${signer.name}, has no MeshRootCertificate; put it back first`);
  const plan = { leaving: signer.id, from: signer.name, resumed: false };
  if (wanted === signer.name) throw new Error(`${wanted} is the root that signs already`);
  if (!wanted && !signer.provider.tresor) {
    throw new Error(`${signer.name} is an outside issuer's; give the next root with --file or --meshrootcertificate`);
  }
  if (!wanted && !(await signsAsRoot(store, signer))) {
    throw new Error(`${signer.name} is an intermediate CA; put the next one in its Secret, or give --file`);
  }
  const manager = managerOf(from);
  if (manager && (wanted || (target.trustDomain ?? signer.trustDomain) !== signer.trustDomain)) {
    throw new Error(
      `${signer.name} is managed by ${manager}, so its role is not changed from here. There, add the new root as ` +
        "active and make this one inactive: the controller takes the steps in between",
    );
  }
  if (manager) return { ...plan, to: signer.name };

  const existing = all.find(({ metadata }) => metadata.name === wanted);
  if (existing) return { ...plan, to: existing.metadata.name };
  if (given) return { ...plan, to: given.metadata.name, create: given.spec };
  if (wanted) throw new Error(`there is no MeshRootCertificate ${wanted} in ${store.controlPlaneNamespace}`);

  const suffix = randomBytes(4).toString("hex");
  const secretRef = { name: `${DEFAULT_CA_SECRET}-${suffix}`, namespace: store.controlPlaneNamespace };
  const create = {
    trustDomain: target.trustDomain ?? signer.trustDomain,
    spiffeEnabled: from.spec.spiffeEnabled,
    provider: { tresor: { ca: { secretRef }, keyType: target.keyType ?? keyTypeOf(signer) } },
  };
  return { ...plan, to: `${DEFAULT_ROOT_NAME}-${suffix}`, create };
}

function findUnderWay(
  all: readonly MeshRootCertificate[],
  state: RootState,
  { begun }: Orders,
  compromised: boolean,
): Orders["begun"] {
  const used = inUse(all).map(({ metadata }) => metadata.name);
  const signer = signerOf(state);
  if (begun && used.includes(begun.to)) {
    if (state.roots.some(({ id }) => id === begun.leaving)) return begun;
    // It ended while nobody was watching. Whoever says "compromised" now means the root that signs now.
    if (!compromised && state.former.at(-1)?.id === begun.leaving && state.roots.length === 1) return begun;
  }
  // One that was begun by editing roles, by replacing a Secret, or by the controller. Roots are kept oldest first.
  const active = all.filter((mrc) => roleOf(mrc) === "active").map(({ metadata }) => metadata.name);
  const unwanted = state.roots.find(({ name }) => !used.includes(name));
  if (unwanted) return { leaving: unwanted.id, from: unwanted.name, to: active[0]! };
  const [oldest, newest] = [state.roots[0]!, state.roots.at(-1)!];
  if (oldest !== newest) return { leaving: oldest.id, from: oldest.name, to: newest.name };
  const other = used.find((name) => name !== signer.name);
  return other ? { leaving: signer.id, from: signer.name, to: other } : undefined;
}

function readRootFile(store: Store, path: string): MeshRootCertificate {
  const { controlPlaneNamespace } = store;
  const { manifests, errors } = readManifests(readFileSync(path), {
    kinds: [MeshRootCertificate],
    controlPlaneNamespace,
  });
  if (errors.length > 0) throw new Error(errors.map(({ line, message }) => `${path}:${line}: ${message}`).join("\n"));
  if (manifests.length !== 1) throw new Error(`${path} must hold one MeshRootCertificate, not ${manifests.length}`);
  return manifests[0]!.resource as MeshRootCertificate;
}
