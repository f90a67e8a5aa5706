// Refuses a resource that the controller could not act on, naming each field and its fix.
import { isDeepStrictEqual } from "node:util";
import { Service } from "../../shared/api/core.ts";
import type { Kind, Resource } from "../../shared/api/kind.ts";
import { findKind } from "../../shared/api/kinds.ts";
import { MeshConfig } from "../../shared/api/mesh-config.ts";
import { MeshRootCertificate } from "../../shared/api/mesh-root-certificate.ts";
import { Revocation } from "../../shared/api/revocation.ts";
import { describeProblem, type Problem, validate } from "../../shared/api/validate.ts";
import { findConflicts } from "../config/conflicts.ts";
import { CONTROLLER_NAME } from "../kubernetes/names.ts";
import { reviewRootChange } from "../roots/admission.ts";
import type { Store } from "../store/store.ts";
import { Refusal } from "./refusal.ts";
import type { AdmissionRequest } from "./server.ts";

const READ_IN_CONTROL_PLANE: Kind[] = [MeshConfig, Revocation];

function refuseIfAny(problems: Problem[]): void {
  if (problems.length > 0) throw new Refusal(problems.map(describeProblem).join("; "));
}

function stored<T extends Resource>(kind: Kind<T>, object: unknown): T | undefined {
  const result = object ? validate(kind, object, { stored: true }) : undefined;
  return result?.ok ? result.resource : undefined;
}

/** Resolves to the warnings, or rejects with a `Refusal`. A deletion has no `object`. */
export async function reviewResource(store: Store, request: AdmissionRequest): Promise<string[]> {
  const { object, oldObject } = request;
  const kind = findKind(`${request.kind.group}/${request.kind.version}`, request.kind.kind);
  // Labels and finalizers can be edited even on a resource that was never valid.
  if (!kind?.crd || (object && oldObject && isDeepStrictEqual(object.spec, oldObject.spec))) return [];

  const home = store.controlPlaneNamespace;
  // Another mesh's control plane judges its own namespace.
  if (request.namespace !== home && store.get(Service, request.namespace, CONTROLLER_NAME)) return [];

  const result = object ? validate(kind, object) : undefined;
  if (result && !result.ok) refuseIfAny(result.errors);
  if (result?.ok) refuseIfAny(findConflicts(store, kind, result.resource));
  if (result?.ok && READ_IN_CONTROL_PLANE.includes(kind) && result.resource.metadata.namespace !== home) {
    throw new Refusal(`metadata.namespace: must be ${home}, since a ${kind.kind} anywhere else is not read`);
  }
  if (kind === MeshRootCertificate) {
    const [before, after] = [oldObject, object].map((value) => stored(MeshRootCertificate, value));
    if (before || after) refuseIfAny(await reviewRootChange(store, before, after));
  }
  return result?.warnings.map(describeProblem) ?? [];
}
