import { z } from "zod";
import { durationMs } from "../duration.ts";
import { cidr, duration, objectReference, port, text } from "./fields.ts";
import { defineKind, type Report, type ResourceOf } from "./kind.ts";

export const MESH_CONFIG_NAME = "osm-mesh-config";

const MIN_VALIDITY_MS = 10_000;
const SHORT_VALIDITY_MS = 600_000;

const TLS13_SUITES = ["TLS_AES_128_GCM_SHA256", "TLS_AES_256_GCM_SHA384", "TLS_CHACHA20_POLY1305_SHA256"];
const GROUPS = ["X25519MLKEM768", "X25519", "P-256", "P-384", "P-521"] as const;

const tlsVersion = z.enum(["TLS_AUTO", "TLSv1_0", "TLSv1_1", "TLSv1_2", "TLSv1_3"]);
const logLevel = ["trace", "debug", "info", "warning", "warn", "error", "critical", "off"] as const;
const quantities = z.record(z.string(), z.union([z.string(), z.number()]));
const limit = z.int().min(1).optional();
const timeout = duration.refine((value) => !/^[^1-9]*$/.test(value), "must be longer than zero").optional();

const sidecar = z.object({
  enablePrivilegedInitContainer: z.boolean().default(false),
  logLevel: z.enum(logLevel).default("warn"),
  maxDataPlaneConnections: z.int().min(0).default(0),
  envoyImage: z.string().optional(),
  envoyWindowsImage: z.string().optional(),
  initContainerImage: z.string().optional(),
  resources: z.object({ limits: quantities.optional(), requests: quantities.optional() }).optional(),
  configResyncInterval: duration.default("0s"),
  tlsMinProtocolVersion: tlsVersion.optional(),
  tlsMaxProtocolVersion: tlsVersion.optional(),
  cipherSuites: z.array(z.string()).default([]),
  ecdhCurves: z.array(z.enum(GROUPS)).default([]),
  localProxyMode: z.enum(["Localhost", "PodIP"]).default("Localhost"),
  limits: z
    .object({
      maxHeadBytes: z
        .int()
        .min(1024)
        .max(8 * 1024 * 1024)
        .optional(),
      maxConnections: limit,
      maxPendingHandshakes: limit,
      maxConcurrentStreams: limit,
      maxStreamResets: limit,
      maxContinuationFrames: limit,
      handshakeTimeout: timeout,
      headTimeout: timeout,
      drainTimeout: timeout,
    })
    .default({}),
});

const traffic = z.object({
  enableEgress: z.boolean().default(true),
  enablePermissiveTrafficPolicyMode: z.boolean().default(true),
  /** What TrafficTargets would deny passes, and is logged and counted. It wins over permissive mode. */
  enableAuditMode: z.boolean().default(false),
  outboundIPRangeExclusionList: z.array(cidr).default([]),
  outboundIPRangeInclusionList: z.array(cidr).default([]),
  outboundPortExclusionList: z.array(port).default([]),
  inboundPortExclusionList: z.array(port).default([]),
  networkInterfaceExclusionList: z.array(z.string().regex(/^[\w.@+-]{1,15}$/, "must be an interface name")).default([]),
  inboundExternalAuthorization: z
    .object({
      enable: z.boolean().optional(),
      address: z.string().optional(),
      port: z.int().optional(),
      statPrefix: z.string().optional(),
      timeout: z.string().optional(),
      failureModeAllow: z.boolean().optional(),
    })
    .optional(),
});

const observability = z.object({
  osmLogLevel: z.enum([...logLevel, "fatal", "panic", "disabled"]).default("info"),
  enableDebugServer: z.boolean().default(false),
  tracing: z
    .object({
      enable: z.boolean().optional(),
      address: z.string().optional(),
      port: z.int().optional(),
      endpoint: z.string().optional(),
    })
    .optional(),
});

const certificate = z.object({
  serviceCertValidityDuration: duration.default("24h"),
  keyType: z.enum(["ecdsa-p256", "ecdsa-p384", "ecdsa-p521", "rsa-2048", "rsa-3072", "rsa-4096", "ed25519"]).optional(),
  rootRotation: z
    .object({
      enabled: z.boolean().default(true),
      /** A third of the root's life when absent. */
      renewBefore: duration.optional(),
      period: duration.optional(),
      gatewayDelay: duration.optional(),
    })
    .prefault({}),
  /** OSM's size for RSA keys. `keyType` decides here. */
  certKeyBitSize: z.int().min(2048).max(4096).default(2048),
  ingressGateway: z
    .object({ subjectAltNames: z.array(text).min(1), validityDuration: duration, secret: objectReference })
    .optional(),
});

const flag = z.boolean().optional();
const featureFlags = z.object({
  enableWASMStats: z.boolean().default(true),
  enableRetryPolicy: flag,
  enableMeshRootCertificate: flag,
  enableSPIFFE: flag,
  enableEnvoyActiveHealthChecks: flag,
  enableEgressPolicy: flag,
  enableIngressBackendPolicy: flag,
  enableSnapshotCacheMode: flag,
  enableAsyncProxyServiceMapping: flag,
  enableMulticlusterMode: flag,
});

const spec = z.object({
  sidecar: sidecar.prefault({}),
  traffic: traffic.prefault({}),
  observability: observability.prefault({}),
  certificate: certificate.prefault({}),
  featureFlags: featureFlags.prefault({}),
});
export type MeshSettings = z.output<typeof spec>;

/** What is in force while there is no MeshConfig. */
export const DEFAULT_MESH_SETTINGS: MeshSettings = spec.parse({});

export const MeshConfig = defineKind({
  group: "config.openservicemesh.io",
  version: "v1alpha2",
  alsoServed: ["v1alpha1"],
  kind: "MeshConfig",
  plural: "meshconfigs",
  shortNames: ["meshconfig"],
  spec,
  check({ metadata, spec }, report) {
    if (metadata.name !== MESH_CONFIG_NAME) {
      report.error(["metadata", "name"], `must be ${MESH_CONFIG_NAME}: no other MeshConfig is read`);
    }
    checkTls(spec.sidecar, report);
    checkValidity(spec.certificate.serviceCertValidityDuration, ["serviceCertValidityDuration"], report);
    const gateway = spec.certificate.ingressGateway;
    if (gateway) checkValidity(gateway.validityDuration, ["ingressGateway", "validityDuration"], report);
    checkUnimplemented(spec, report);
  },
});
export type MeshConfig = ResourceOf<typeof MeshConfig>;

/** OSM's list names TLS 1.2 suites too, which have no meaning here. */
export function tls13Suites(names: string[]): string[] {
  return names.filter((name) => TLS13_SUITES.includes(name));
}

function checkTls({ tlsMaxProtocolVersion, cipherSuites }: MeshSettings["sidecar"], report: Report): void {
  if (tlsMaxProtocolVersion && tlsMaxProtocolVersion !== "TLSv1_3" && tlsMaxProtocolVersion !== "TLS_AUTO") {
    report.error(["spec", "sidecar", "tlsMaxProtocolVersion"], "Postern speaks TLS 1.3 only; set TLSv1_3");
  }
  for (const [index, name] of cipherSuites.entries()) {
    if (TLS13_SUITES.includes(name)) continue;
    const path = ["spec", "sidecar", "cipherSuites", index];
    const choices = `the TLS 1.3 suites are ${TLS13_SUITES.join(", ")}`;
    if (/^\[?(ECDHE|AES|DES)/.test(name)) report.warn(path, `is a TLS 1.2 suite, and has no effect; ${choices}`);
    else report.error(path, `is not a known suite; ${choices}`);
  }
}

function checkValidity(value: string, field: string[], report: Report): void {
  const path = ["spec", "certificate", ...field];
  if (durationMs(value) < MIN_VALIDITY_MS) report.error(path, "must be 10s or more");
  else if (durationMs(value) < SHORT_VALIDITY_MS) {
    report.warn(path, "is under 10m: even a short outage of the controller will stop traffic");
  }
}

function checkUnimplemented(
  { sidecar, traffic, observability, certificate, featureFlags }: MeshSettings,
  report: Report,
): void {
  if (traffic.inboundExternalAuthorization?.enable) {
    report.error(
      ["spec", "traffic", "inboundExternalAuthorization", "enable"],
      "external authorisation is not implemented, and requests would pass unchecked; turn it off and use TrafficTargets",
    );
  }
  const ignored: [string, unknown, string][] = [
    [
      "observability.tracing.enable",
      observability.tracing?.enable,
      "the sidecar sends no spans; trace headers pass through",
    ],
    ["observability.enableDebugServer", observability.enableDebugServer, "use `postern proxy get` and `postern certs`"],
    ["certificate.certKeyBitSize", certificate.certKeyBitSize !== 2048, "set certificate.keyType, as in rsa-4096"],
    ["sidecar.envoyImage", sidecar.envoyImage, "the sidecar runs from the chart's image"],
    ["sidecar.envoyWindowsImage", sidecar.envoyWindowsImage, "Windows pods cannot be meshed"],
    ["sidecar.initContainerImage", sidecar.initContainerImage, "the init step runs from the chart's image"],
    ["sidecar.configResyncInterval", durationMs(sidecar.configResyncInterval), "lost changes are caught up unaided"],
    [
      "featureFlags.enableEnvoyActiveHealthChecks",
      featureFlags.enableEnvoyActiveHealthChecks,
      "failing endpoints are ejected instead",
    ],
    ["featureFlags.enableMulticlusterMode", featureFlags.enableMulticlusterMode, "a mesh spans one cluster"],
  ];
  for (const [field, isSet, why] of ignored) {
    if (isSet) report.warn(["spec", ...field.split(".")], `has no effect: ${why}`);
  }
}
