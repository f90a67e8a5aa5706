// Labels and annotations that more than one part reads.

/** On a Namespace: the name of the mesh that it belongs to. */
export const MONITORED_BY_LABEL = "openservicemesh.io/monitored-by";
/** On a Pod: set by the injector, so its presence means that the pod has a sidecar. */
export const PROXY_UUID_LABEL = "osm-proxy-uuid";
export const SERVICE_NAME_LABEL = "kubernetes.io/service-name";
/** On a Pod: the ports, with commas between, that its sidecar does not capture. */
export const INBOUND_EXCLUSIONS_ANNOTATION = "openservicemesh.io/inbound-port-exclusion-list";

/** On a Namespace: `permissive`, `audit` or `enforce`, whatever the MeshConfig says. */
export const ACCESS_MODE_ANNOTATION = "postern.mesh/access-mode";
/** On a Namespace: `enabled` lets callers with no sidecar in as plaintext. */
export const ONBOARDING_ANNOTATION = "postern.mesh/onboarding";
/** On a Pod or Workload: `enabled` serves the SPIFFE Workload API to it. */
export const WORKLOAD_API_ANNOTATION = "postern.mesh/workload-api";
/** Set by the folder store on what it reads from the user's manifests. */
export const SOURCE_FILE_ANNOTATION = "postern.mesh/source-file";

/** Reads a switch as OSM spells them; undefined for any other text. */
export function parseSwitch(value: string | undefined): boolean | undefined {
  if (/^(enabled|yes|true)$/i.test(value ?? "")) return true;
  return /^(disabled|no|false)$/i.test(value ?? "") ? false : undefined;
}

export function matchesSelector(selector: Record<string, string>, labels: Record<string, string>): boolean {
  for (const key in selector) if (labels[key] !== selector[key]) return false;
  return true;
}
