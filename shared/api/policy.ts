// OSM's own policy kinds.
import { z } from "zod";
import { RETRY_CONDITIONS } from "../protocol/policy.ts";
import {
  cidr,
  duration,
  isCidr,
  namespaceName,
  objectName,
  policyStatus,
  port,
  STATUS_COLUMN,
  text,
} from "./fields.ts";
import { defineKind, type FieldPath, type Report, type ResourceOf } from "./kind.ts";
import { checkPatterns, pattern } from "./patterns.ts";
import { closest } from "./spelling.ts";

const common = {
  group: "policy.openservicemesh.io",
  version: "v1alpha1",
  columns: [STATUS_COLUMN],
  status: policyStatus,
};

const account = z.object({ kind: z.literal("ServiceAccount"), name: objectName, namespace: namespaceName });
const hostName = z
  .string()
  .max(253)
  .regex(/^(\*\.)?[\w-]+(\.[\w-]+)*$/, "must be a name such as example.com or *.example.com, with no scheme or port");

/** OSM reads these without regard to case. */
function anyCase<const T extends string>(...values: T[]): z.ZodType<T, string> {
  return z.string().toLowerCase().pipe(z.enum(values));
}

export const IngressBackend = defineKind({
  ...common,
  kind: "IngressBackend",
  plural: "ingressbackends",
  shortNames: ["ingressbackend"],
  spec: z.object({
    backends: z
      .array(
        z.object({
          name: objectName,
          port: z.object({ number: port, protocol: anyCase("http", "https") }),
          tls: z
            .object({ skipClientCertValidation: z.boolean().default(false), sniHosts: z.array(hostName).optional() })
            .optional(),
        }),
      )
      .min(1),
    sources: z
      .array(
        z.object({
          kind: z.enum(["Service", "IPRange", "AuthenticatedPrincipal"]),
          name: text,
          namespace: namespaceName.optional(),
        }),
      )
      .min(1),
    matches: z.array(z.object({ apiGroup: z.string(), kind: z.string(), name: z.string() })).optional(),
  }),
  check({ spec: { backends, sources, matches } }, report) {
    if (matches?.length) {
      report.error(["spec", "matches"], "is not implemented, and every path would be admitted; remove it");
    }
    for (const [index, { kind, name, namespace }] of sources.entries()) {
      const path = ["spec", "sources", index];
      if (kind === "Service" && !namespace) report.error([...path, "namespace"], "is required for a Service");
      if (kind === "IPRange" && !isCidr(name))
        report.error([...path, "name"], "must be an address range such as 10.0.0.0/8");
    }
    const hasPrincipal = sources.some(({ kind }) => kind === "AuthenticatedPrincipal");
    const hasAddresses = sources.some(({ kind }) => kind !== "AuthenticatedPrincipal");
    for (const [index, { name, port, tls }] of backends.entries()) {
      const path = ["spec", "backends", index];
      if (backends.findIndex((other) => other.name === name && other.port.number === port.number) !== index) {
        report.error(path, `${name} with port ${port.number} is listed twice`);
      }
      const checksCertificate = port.protocol === "https" && !tls?.skipClientCertValidation;
      if (checksCertificate && !hasPrincipal) {
        report.error(path, "https needs an AuthenticatedPrincipal source, or tls.skipClientCertValidation");
      } else if (!checksCertificate && !hasAddresses) {
        report.error(
          path,
          "checks no client certificate, so it needs a Service or IPRange source; 0.0.0.0/0 admits anyone",
        );
      }
    }
  },
});
export type IngressBackend = ResourceOf<typeof IngressBackend>;

export const Egress = defineKind({
  ...common,
  kind: "Egress",
  plural: "egresses",
  shortNames: ["egress"],
  spec: z.object({
    sources: z.array(account).min(1),
    ports: z.array(z.object({ number: port, protocol: anyCase("http", "https", "tcp", "tcp-server-first") })).min(1),
    hosts: z.array(hostName).default([]),
    ipAddresses: z.array(cidr).default([]),
    matches: z
      .array(
        z.object({
          apiGroup: z.string(),
          kind: z.enum(["HTTPRouteGroup", "UpstreamTrafficSetting"]),
          name: objectName,
        }),
      )
      .default([]),
  }),
  check({ spec: { ports, hosts, ipAddresses, matches } }, report) {
    if (matches.filter(({ kind }) => kind === "UpstreamTrafficSetting").length > 1) {
      report.error(["spec", "matches"], "may name one UpstreamTrafficSetting at most");
    }
    const hasRoutes = matches.some(({ kind }) => kind === "HTTPRouteGroup");
    for (const [index, { protocol }] of ports.entries()) {
      const warn = (message: string): void => report.warn(["spec", "ports", index], message);
      if (protocol === "http" && hosts.length === 0)
        warn("http goes by hosts, and there are none, so it allows nothing");
      if (protocol === "http" && ipAddresses.length > 0) warn("http goes by hosts; ipAddresses do not limit it");
      if (protocol !== "http" && hasRoutes)
        warn("HTTPRouteGroups limit only http ports, so this port is not limited by them");
      if (protocol.startsWith("tcp") && hosts.length > 0 && ipAddresses.length === 0) {
        warn("tcp carries no host name, so every address is allowed on this port; add ipAddresses");
      }
    }
  },
});
export type Egress = ResourceOf<typeof Egress>;

export function retryConditions(retryOn: string): string[] {
  return retryOn.split(",").flatMap((condition) => condition.trim() || []);
}

export const Retry = defineKind({
  ...common,
  kind: "Retry",
  plural: "retries",
  shortNames: ["retry"],
  spec: z.object({
    source: account,
    destinations: z.array(z.object({ kind: z.literal("Service"), name: objectName, namespace: namespaceName })).min(1),
    retryPolicy: z.object({
      retryOn: text,
      perTryTimeout: duration.default("0s"),
      numRetries: z.int().min(0).default(1),
      retryBackoffBaseInterval: duration.default("25ms"),
    }),
  }),
  check({ spec }, report) {
    const path = ["spec", "retryPolicy", "retryOn"];
    for (const condition of retryConditions(spec.retryPolicy.retryOn)) {
      const meant = closest(condition, RETRY_CONDITIONS);
      if (meant === condition) continue;
      if (meant) report.error(path, `unknown condition ${JSON.stringify(condition)}; did you mean ${meant}?`);
      else
        report.warn(
          path,
          `${JSON.stringify(condition)} has no effect; the conditions are ${RETRY_CONDITIONS.join(", ")}`,
        );
    }
  },
});
export type Retry = ResourceOf<typeof Retry>;

const count = z.int().min(0).optional();
const bucket = { unit: z.enum(["second", "minute", "hour"]), burst: z.int().min(0).default(0) };
const requestLimit = z.object({
  requests: z.int().min(1),
  ...bucket,
  responseStatusCode: z.int().min(400).max(599).default(429),
  responseHeadersToAdd: z
    .array(
      z.object({
        name: z
          .string()
          .regex(/^[\w!#$%&'*+.^`|~-]+$/, "must be a header name")
          .refine(
            (name) => !/^(content-length|transfer-encoding|connection|keep-alive|upgrade|postern-error)$/i.test(name),
            "is a header that the proxy sets itself",
          ),
        value: z.string().regex(/^[\x20-\x7e]*$/, "must be one line of ASCII"),
      }),
    )
    .default([]),
});
export type RequestLimit = z.output<typeof requestLimit>;

/** Read only to be reported as not implemented. */
const globalLimit = z.looseObject({ failOpen: z.boolean().optional() }).optional();

export const UpstreamTrafficSetting = defineKind({
  ...common,
  kind: "UpstreamTrafficSetting",
  plural: "upstreamtrafficsettings",
  shortNames: ["upstreamtrafficsetting"],
  spec: z.object({
    host: text,
    connectionSettings: z
      .object({
        tcp: z.object({ maxConnections: count, connectTimeout: duration.optional() }).optional(),
        http: z
          .object({ maxRequests: count, maxRequestsPerConnection: count, maxPendingRequests: count, maxRetries: count })
          .optional(),
      })
      .optional(),
    rateLimit: z
      .object({
        local: z
          .object({
            tcp: z.object({ connections: z.int().min(1), ...bucket }).optional(),
            http: requestLimit.optional(),
          })
          .optional(),
        global: z.object({ tcp: globalLimit, http: globalLimit }).optional(),
      })
      .optional(),
    httpRoutes: z
      .array(
        z.object({
          path: pattern,
          rateLimit: z.object({ local: requestLimit.optional(), global: globalLimit }).optional(),
        }),
      )
      .default([]),
  }),
  check({ metadata, spec }, report) {
    const namespace = /^[^.]+\.([^.]+)\.svc\.cluster\.local$/.exec(spec.host)?.[1];
    if (namespace && namespace !== metadata.namespace) {
      report.error(
        ["spec", "host"],
        `an UpstreamTrafficSetting lives with its Service; move it to the namespace ${namespace}`,
      );
    }
    checkPatterns(
      spec.httpRoutes.map(({ path }, index) => ({ path: ["spec", "httpRoutes", index, "path"], value: path })),
      report,
    );
    checkGlobalLimit(spec.rateLimit?.global?.tcp, ["spec", "rateLimit", "global", "tcp"], report);
    checkGlobalLimit(spec.rateLimit?.global?.http, ["spec", "rateLimit", "global", "http"], report);
    for (const [index, route] of spec.httpRoutes.entries()) {
      checkGlobalLimit(route.rateLimit?.global, ["spec", "httpRoutes", index, "rateLimit", "global"], report);
    }
  },
});
export type UpstreamTrafficSetting = ResourceOf<typeof UpstreamTrafficSetting>;

/** One that must hold even when its service is down is a guard, and so cannot be let go with a warning. */
function checkGlobalLimit(limit: z.output<typeof globalLimit>, path: FieldPath, report: Report): void {
  if (limit?.failOpen === false)
    report.error(path, "global rate limits are not implemented, and this one may not fail open; use rateLimit.local");
  else if (limit) report.warn(path, "has no effect: global rate limits are not implemented; use rateLimit.local");
}
