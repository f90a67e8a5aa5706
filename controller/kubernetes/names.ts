// Names that the chart, the controller and the CLI share.
import { POD_PORTS } from "../../shared/protocol/pod.ts";

export const IGNORE_LABEL = "openservicemesh.io/ignore";
export const INJECTION_ANNOTATION = "openservicemesh.io/sidecar-injection";
export const METRICS_ANNOTATION = "openservicemesh.io/metrics";

export const SCRAPE_ANNOTATIONS = {
  "prometheus.io/scrape": "true",
  "prometheus.io/port": String(POD_PORTS.metrics),
  "prometheus.io/path": "/stats/prometheus",
};

/** In each meshed namespace: the roots that a new sidecar trusts the controller by. */
export const TRUST_CONFIG_MAP = "postern-trust";
export const TRUST_KEY = "ca.crt";

export const CRD = { group: "apiextensions.k8s.io", version: "v1", plural: "customresourcedefinitions" };

/** On each CRD that is Postern's to update and delete. */
export const CRD_OWNER_LABEL = "postern.mesh/crd";

export const CONTROLLER_NAME = "osm-controller";
export const CONTROL_PORTS = { stream: 15128, admission: 9090, http: 9091 } as const;

export function controllerHost(namespace: string): string {
  return `${CONTROLLER_NAME}.${namespace}.svc`;
}

export function webhookHosts(namespace: string): string[] {
  return [`osm-injector.${namespace}.svc`, `osm-validator.${namespace}.svc`];
}
