import { MeshRootCertificate } from "../../shared/api/mesh-root-certificate.ts";
import { formatTime } from "../../shared/pki/errors.ts";
import { type NewCondition, reportStatus } from "../store/status.ts";
import type { Store } from "../store/store.ts";
import type { Progress } from "./progress.ts";

const MAX_LAGGARDS_LISTED = 20;
const MAX_LAGGARDS_IN_MESSAGE = 3;

/** `problem` is why the role cannot be followed. The mesh then stays as it is. */
export function reportRoot(
  store: Store,
  mrc: MeshRootCertificate,
  progress: Progress,
  problem: string | undefined,
): Promise<void> {
  const { phase, root, laggards, liveProxies, acknowledgedProxies } = progress;
  const fields = {
    state: problem ? "error" : phase,
    rootId: root?.id ?? mrc.status?.rootId,
    expiresAt: root ? formatTime(root.notAfter) : mrc.status?.expiresAt,
    acknowledged: `${acknowledgedProxies}/${liveProxies}`,
    acknowledgedProxies,
    liveProxies,
    waitingFor: laggards.slice(0, MAX_LAGGARDS_LISTED),
  };
  return reportStatus(store, MeshRootCertificate, mrc, fields, [
    readiness(progress, problem),
    condition("Trusted", progress.trustedByAll, progress.trustedByAll ? "TrustedByAll" : "NotTrustedByAll"),
    condition("Signing", progress.signing, progress.signing ? "Signing" : "NotSigning"),
  ]);
}

function readiness({ ready, laggards }: Progress, problem: string | undefined): NewCondition {
  if (problem) return condition("Ready", false, "Blocked", `${problem}. The mesh keeps its last good roots.`);
  if (ready) return condition("Ready", true, "RoleInEffect");
  if (laggards.length === 0) return condition("Ready", false, "Waiting", "the next step has yet to be taken");
  const named = laggards.slice(0, MAX_LAGGARDS_IN_MESSAGE).map(({ name, reason }) => `${name} ${reason}`);
  const more = laggards.length - named.length;
  return condition("Ready", false, "Waiting", `${named.join("; ")}${more > 0 ? `; and ${more} more` : ""}`);
}

function condition(type: string, holds: boolean, reason: string, message = ""): NewCondition {
  return { type, status: holds ? "True" : "False", reason, message };
}
