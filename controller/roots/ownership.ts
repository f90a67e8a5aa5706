import type { Resource } from "../../shared/api/kind.ts";
import { sourceFile } from "../store/store.ts";

/** Set it to the name of any tool that applies a resource and is not recognised by its own marks. */
const MANAGED_BY_ANNOTATION = "postern.mesh/managed-by";

const MARKS: [prefix: string, tool: string][] = [
  ["argocd.argoproj.io/", "Argo CD"],
  ["kustomize.toolkit.fluxcd.io/", "Flux"],
  ["helm.toolkit.fluxcd.io/", "Flux"],
  ["meta.helm.sh/", "Helm"],
  ["cert-manager.io/", "cert-manager"],
];

/** Who would undo a change that Postern made to this resource. */
export function managerOf(resource: Resource): string | undefined {
  const { labels, annotations, ownerReferences } = resource.metadata;
  const keys = [...Object.keys(labels), ...Object.keys(annotations)];
  return (
    sourceFile(resource) ??
    annotations[MANAGED_BY_ANNOTATION] ??
    MARKS.find(([prefix]) => keys.some((key) => key.startsWith(prefix)))?.[1] ??
    ownerReferences?.[0]?.kind
  );
}
