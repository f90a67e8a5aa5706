// One proxy's view of the mesh. Plain JSON: the controller compiles it, and the sidecar acts on it.
import type { AccessPolicy, EgressPolicy, IngressPolicy, RateLimits, RetryPolicy, UpstreamLimits } from "./policy.ts";
import type { TelemetryConfig } from "./telemetry.ts";

/** `<namespace>/<service account>`: who a workload is, whichever root or trust domain vouches for it. */
export type Account = string;

/** `<namespace>/<service>:<port>`. */
export type ServiceKey = string;

/** `http` covers HTTP/1, HTTP/2 and gRPC. `auto` is a port that declares nothing: whoever speaks first decides. */
export type PortProtocol = "http" | "tcp" | "auto";

export interface ProxyConfig {
  self: ProxySelf;
  settings: ProxySettings;
  listeners: Listener[];
  inbound: InboundPort[];
  /** Only what this proxy may call. */
  services: Record<ServiceKey, OutboundService>;
  egress: EgressPolicy;
  telemetry: TelemetryConfig;
}

/** A pod, or the Workload that stands for one, as metrics name it. */
export interface WorkloadName {
  namespace: string;
  pod: string;
  /** The owner's kind and name, such as Deployment and api; `unknown` when there is none. */
  kind: string;
  name: string;
}

export interface ProxySelf extends WorkloadName {
  uuid: string;
  account: Account;
  /** The pod's own addresses; none on a local mesh. */
  addresses: string[];
}

export interface ProxySettings {
  logLevel: "trace" | "debug" | "info" | "warn" | "warning" | "error" | "critical" | "off";
  /** The address that the app is dialled on. */
  appHost: string;
  /** In OpenSSL's spelling, most preferred first. Empty means the engine's defaults. */
  cipherSuites: string[];
  groups: string[];
  /** Only the limits that the user changed. */
  limits: Partial<ProxyLimits>;
}

export interface ProxyLimits {
  maxHeadBytes: number;
  maxConnections: number;
  maxPendingHandshakes: number;
  maxConcurrentStreams: number;
  /** Streams that a peer may reset on one HTTP/2 connection in 10 seconds. */
  maxStreamResets: number;
  maxContinuationFrames: number;
  handshakeTimeoutMs: number;
  headTimeoutMs: number;
  drainTimeoutMs: number;
}

export const DEFAULT_LIMITS: Readonly<ProxyLimits> = {
  maxHeadBytes: 96 * 1024,
  maxConnections: 50_000,
  maxPendingHandshakes: 1024,
  maxConcurrentStreams: 1024,
  maxStreamResets: 10_000,
  maxContinuationFrames: 128,
  handshakeTimeoutMs: 10_000,
  headTimeoutMs: 30_000,
  drainTimeoutMs: 20_000,
};

/** With no `targetPort`, `service` or `destination`, the destination is the one that iptables redirected from. */
export type Listener =
  | { direction: "inbound"; host: string; port: number; targetPort?: number }
  | {
      direction: "outbound";
      host: string;
      port: number;
      service?: ServiceKey;
      destination?: { address: string; port: number };
    };

export interface InboundPort {
  targetPort: number;
  protocol: PortProtocol;
  /** The names, in the proxy's own namespace, of the Services that lead here. */
  services: string[];
  access: AccessPolicy;
  ingress?: IngressPolicy;
  rateLimits?: RateLimits;
}

export interface OutboundService {
  namespace: string;
  name: string;
  port: number;
  protocol: PortProtocol;
  /** None for a headless Service, and on a local mesh. */
  clusterIPs: string[];
  endpoints: ServiceEndpoint[];
  /** A TrafficSplit: calls go to these Services' endpoints instead. */
  split?: { service: ServiceKey; weight: number }[];
  retry?: RetryPolicy;
  limits?: UpstreamLimits;
}

export interface ServiceEndpoint extends WorkloadName {
  address: string;
  /** The port to dial: `targetPort` in a cluster, the peer's inbound listener on a local mesh. */
  port: number;
  targetPort: number;
  /** Who must answer there. Absent for a pod with no sidecar, which is dialled in plaintext. */
  account?: Account;
  /** One that is not ready takes no balanced calls, but can still be dialled by its own address. */
  ready: boolean;
}

export function serviceKey(namespace: string, name: string, port: number): ServiceKey {
  return `${namespace}/${name}:${port}`;
}

/** The SNI between sidecars. The suffix is fixed, whatever the trust domain. */
export function serviceFqdn(namespace: string, name: string): string {
  return `${name}.${namespace}.svc.cluster.local`;
}
