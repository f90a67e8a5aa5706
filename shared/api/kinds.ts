// The registry: every kind that the controller watches.
import { ConfigMap, EndpointSlice, Namespace, Pod, Secret, Service } from "./core.ts";
import { ExtensionService } from "./extension-service.ts";
import type { Kind } from "./kind.ts";
import { MeshAccessLog } from "./mesh-access-log.ts";
import { MeshConfig } from "./mesh-config.ts";
import { MeshRootCertificate } from "./mesh-root-certificate.ts";
import { Egress, IngressBackend, Retry, UpstreamTrafficSetting } from "./policy.ts";
import { Revocation } from "./revocation.ts";
import { HTTPRouteGroup, TCPRoute, TrafficSplit, TrafficTarget } from "./smi.ts";
import { Telemetry } from "./telemetry.ts";
import { Workload } from "./workload.ts";

const EVERYWHERE: Kind[] = [
  Namespace,
  Service,
  Secret,
  ConfigMap,
  MeshConfig,
  MeshRootCertificate,
  Revocation,
  TrafficTarget,
  HTTPRouteGroup,
  TCPRoute,
  TrafficSplit,
  IngressBackend,
  Egress,
  Retry,
  UpstreamTrafficSetting,
  Telemetry,
  ExtensionService,
  MeshAccessLog,
];

/** What the Kubernetes store watches. Those with a `crd` make up crds/. */
export const CLUSTER_KINDS: readonly Kind[] = [...EVERYWHERE, Pod, EndpointSlice];

/** What the folder store reads. */
export const LOCAL_KINDS: readonly Kind[] = [...EVERYWHERE, Workload];

export function findKind(apiVersion: string, name: string, among: readonly Kind[] = CLUSTER_KINDS): Kind | undefined {
  return among.find(
    (kind) =>
      kind.kind === name &&
      (kind.apiVersion === apiVersion ||
        kind.crd?.alsoServed.some((version) => `${kind.group}/${version}` === apiVersion)),
  );
}
