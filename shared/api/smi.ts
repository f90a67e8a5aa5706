// The Service Mesh Interface kinds, with OSM's meaning.
import { z } from "zod";
import { namespaceName, objectName, policyStatus, port, STATUS_COLUMN, text } from "./fields.ts";
import { defineKind, type ResourceOf } from "./kind.ts";
import { checkPatterns, pattern } from "./patterns.ts";
import { parseServiceName } from "./workload.ts";

export const HTTP_METHODS = ["GET", "HEAD", "PUT", "POST", "DELETE", "CONNECT", "OPTIONS", "TRACE", "PATCH"] as const;

/** With no namespace, the account is in the TrafficTarget's own. */
const subject = z.object({ kind: z.literal("ServiceAccount"), name: objectName, namespace: namespaceName.optional() });

export const TrafficTarget = defineKind({
  group: "access.smi-spec.io",
  version: "v1alpha3",
  kind: "TrafficTarget",
  plural: "traffictargets",
  shortNames: ["tt"],
  columns: [STATUS_COLUMN],
  spec: z.object({
    destination: subject,
    sources: z.array(subject),
    rules: z
      .array(
        z.object({
          kind: z.enum(["HTTPRouteGroup", "TCPRoute", "UDPRoute"]),
          name: objectName,
          matches: z.array(text).optional(),
        }),
      )
      .default([]),
  }),
  status: policyStatus,
  check({ metadata, spec }, report) {
    const { namespace = metadata.namespace } = spec.destination;
    if (namespace !== metadata.namespace) {
      report.error(
        ["spec", "destination", "namespace"],
        `a TrafficTarget lives with its destination; move it to the namespace ${namespace}`,
      );
    }
    if (spec.rules.length === 0) report.warn(["spec", "rules"], "is empty, so nothing is granted");
    for (const [index, { kind, matches }] of spec.rules.entries()) {
      if (kind === "UDPRoute") {
        report.warn(["spec", "rules", index], "UDP is not meshed, and a TrafficTarget with a UDPRoute grants nothing");
      } else if (kind === "HTTPRouteGroup" && !matches?.length) {
        report.warn(
          ["spec", "rules", index, "matches"],
          "is empty, so this rule grants no route; name the matches to grant",
        );
      }
    }
  },
});
export type TrafficTarget = ResourceOf<typeof TrafficTarget>;

/** The name that a header match is looked up by. */
export function headerKey(name: string): string {
  return name.toLowerCase().replace(/^:authority$/, "host");
}

export const HTTPRouteGroup = defineKind({
  group: "specs.smi-spec.io",
  version: "v1alpha4",
  kind: "HTTPRouteGroup",
  plural: "httproutegroups",
  shortNames: ["htr"],
  spec: z.object({
    matches: z.array(
      z.object({
        name: text,
        pathRegex: pattern.optional(),
        methods: z.array(z.enum(["*", ...HTTP_METHODS])).optional(),
        headers: z.array(z.record(z.string(), pattern)).optional(),
      }),
    ),
  }),
  check({ spec }, report) {
    const patterns = spec.matches.flatMap(({ pathRegex = "", headers = [] }, index) => [
      { path: ["spec", "matches", index, "pathRegex"], value: pathRegex },
      ...headers.flatMap((entry, position) =>
        Object.entries(entry).map(([key, value]) => ({
          path: ["spec", "matches", index, "headers", position, key],
          value,
        })),
      ),
    ]);
    if (!checkPatterns(patterns, report)) return;
    for (const [index, { name, headers = [] }] of spec.matches.entries()) {
      const path = ["spec", "matches", index];
      if (spec.matches.findIndex((other) => other.name === name) !== index) {
        report.error([...path, "name"], `another match is called ${name}; give each its own name`);
      }
      const keys = headers.flatMap(Object.keys).map(headerKey);
      for (const [position, key] of keys.entries()) {
        if (!/^[\w!#$%&'*+.^`|~-]+$/.test(key))
          report.error([...path, "headers"], `${JSON.stringify(key)} is not a header name`);
        if (keys.indexOf(key) !== position)
          report.error([...path, "headers"], `${key} is listed twice; join its patterns`);
      }
    }
  },
});
export type HTTPRouteGroup = ResourceOf<typeof HTTPRouteGroup>;

export const TCPRoute = defineKind({
  group: "specs.smi-spec.io",
  version: "v1alpha4",
  kind: "TCPRoute",
  plural: "tcproutes",
  shortNames: ["tr"],
  // With no ports, it covers them all.
  spec: z.object({ matches: z.object({ name: z.string().optional(), ports: z.array(port).optional() }).optional() }),
});
export type TCPRoute = ResourceOf<typeof TCPRoute>;

export const TrafficSplit = defineKind({
  group: "split.smi-spec.io",
  version: "v1alpha2",
  kind: "TrafficSplit",
  plural: "trafficsplits",
  shortNames: ["ts"],
  columns: [{ name: "Service", type: "string", jsonPath: ".spec.service" }, STATUS_COLUMN],
  spec: z.object({
    service: objectName,
    backends: z.array(z.object({ service: objectName, weight: z.number().min(0, "must be 0 or more") })),
  }),
  status: policyStatus,
  check({ metadata, spec }, report) {
    const names = [
      { path: ["spec", "service"], name: spec.service },
      ...spec.backends.map(({ service }, index) => ({ path: ["spec", "backends", index, "service"], name: service })),
    ];
    for (const { path, name } of names) {
      if (parseServiceName(name, metadata.namespace)?.namespace === metadata.namespace) continue;
      report.error(path, `must name a Service in the TrafficSplit's own namespace, ${metadata.namespace}`);
    }
  },
});
export type TrafficSplit = ResourceOf<typeof TrafficSplit>;
