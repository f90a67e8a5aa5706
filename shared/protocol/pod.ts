// What the injector, the init step and the sidecar agree on inside a pod. The ports and the UID are OSM's.

export const SIDECAR_UID = 1500;

/** Capture exempts the pair, so an image whose own USER is 1500, which admission cannot see, is still captured. */
export const SIDECAR_GID = 61500;

export const POD_PORTS = {
  admin: 15000,
  outbound: 15001,
  inbound: 15003,
  metrics: 15010,
  liveness: 15901,
  readiness: 15902,
  startup: 15903,
  tcpProbe: 15904,
} as const;

/** The environment variable that holds the init step's `CaptureSettings` as JSON. */
export const CAPTURE_VARIABLE = "POSTERN_CAPTURE";

export interface CaptureSettings {
  inboundPortExclusions: number[];
  outboundPortExclusions: number[];
  outboundRangeExclusions: string[];
  /** When an address family has any, only these ranges of it are captured. */
  outboundRangeInclusions: string[];
  interfaceExclusions: string[];
}

/** Tells apart the TCP probes, which share one port and path. */
export const TCP_PROBE_HEADER = "Original-Tcp-Port";

/** A probe or lifecycle hook that the kubelet sends to the sidecar at `port` and `path`, and what it stands for. */
export interface ProbeRoute {
  port: number;
  path: string;
  timeoutSeconds: number;
  target: ProbeTarget;
}

export type ProbeTarget =
  | { type: "tcp"; port: number }
  | { type: "grpc"; port: number; service: string }
  | { type: "http" | "https"; port: number; path: string; headers: { name: string; value: string }[] };
