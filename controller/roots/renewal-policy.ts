// When Tresor's root gets a new key unattended. Pure.
import type { MeshSettings } from "../../shared/api/mesh-config.ts";
import { durationMs } from "../../shared/duration.ts";
import { readCertificates } from "../../shared/pki/files.ts";
import { KEY_TYPES, type KeyType } from "../../shared/pki/key-types.ts";
import type { Root, RootState } from "./state.ts";

/** However the policy is set, the mesh gets a rest between rotations. */
const MIN_PERIOD_MS = 10_000;

/** When the root is due; never, for an outside issuer's. */
export function renewalDue(
  root: RootState["roots"][number],
  { enabled, renewBefore, period }: MeshSettings["certificate"]["rootRotation"],
): number {
  // A CA that had already expired when it was given to the mesh is a mistake to report, not to paper over.
  if (!enabled || !root.provider.tresor || root.notAfter <= root.trustedSince) return Number.POSITIVE_INFINITY;
  const life = root.notAfter - root.notBefore;
  // A lead longer than the root's life would make each new root due at once.
  const lead = renewBefore && durationMs(renewBefore) < life ? durationMs(renewBefore) : life / 3;
  const periodMs = (period && durationMs(period)) || Number.POSITIVE_INFINITY;
  return Math.max(root.trustedSince + MIN_PERIOD_MS, Math.min(root.notAfter - lead, root.trustedSince + periodMs));
}

/** A new key is of the old one's type, unless another is asked for. */
export function keyTypeOf(root: Root): KeyType | undefined {
  const { algorithm, bits } = readCertificates(root.pem)[0]!.publicKey;
  return KEY_TYPES.find((type) => type === algorithm || type === `${algorithm}-${bits}`);
}
