// Kubernetes' own kinds, cut down to the fields that we read. The caches hold nothing else.
import { z } from "zod";
import { namespaceName, port, stringMap } from "./fields.ts";
import { defineForeignKind, type ResourceOf } from "./kind.ts";
import { ACCESS_MODE_ANNOTATION, ONBOARDING_ANNOTATION, parseSwitch } from "./labels.ts";
import { closest } from "./spelling.ts";

const core = { group: "", version: "v1" };

export const Namespace = defineForeignKind({
  ...core,
  kind: "Namespace",
  plural: "namespaces",
  namespaced: false,
  fields: {},
  // Only warnings: a namespace that was refused would drop out of the mesh.
  check({ metadata }, report) {
    for (const [key, value] of Object.entries(metadata.annotations)) {
      const warn = (message: string): void => report.warn(["metadata", "annotations", key], message);
      const meant = closest(key, [ACCESS_MODE_ANNOTATION, ONBOARDING_ANNOTATION]);
      if (meant && meant !== key) warn(`has no effect; did you mean ${meant}?`);
      if (key === ONBOARDING_ANNOTATION && parseSwitch(value) === undefined)
        warn("must be enabled or disabled, and is read as disabled");
      if (key === ACCESS_MODE_ANNOTATION && !["permissive", "audit", "enforce"].includes(value)) {
        warn("must be permissive, audit or enforce, and is read as enforce");
      }
    }
  },
});
export type Namespace = ResourceOf<typeof Namespace>;

export const Service = defineForeignKind({
  ...core,
  kind: "Service",
  plural: "services",
  fields: {
    spec: z.object({
      type: z.string().optional(),
      selector: stringMap.optional(),
      clusterIP: z.string().optional(),
      clusterIPs: z.array(z.string()).optional(),
      ports: z
        .array(
          z.object({
            name: z.string().default(""),
            port,
            targetPort: z.union([port, z.string()], "must be a port from 1 to 65535, or a port's name").optional(),
            protocol: z.enum(["TCP", "UDP", "SCTP"]).default("TCP"),
            appProtocol: z.string().optional(),
          }),
        )
        .default([]),
    }),
  },
  check({ metadata, spec }, report) {
    if (!namespaceName.safeParse(metadata.name).success) {
      report.error(["metadata", "name"], "a Service's name has at most 63 characters and no dot");
    }
    for (const [index, { port, protocol }] of spec.ports.entries()) {
      if (spec.ports.findIndex((other) => other.port === port && other.protocol === protocol) === index) continue;
      report.error(["spec", "ports", index, "port"], `${port} is listed twice`);
    }
  },
});
export type Service = ResourceOf<typeof Service>;

const container = z.object({
  name: z.string(),
  ports: z
    .array(z.object({ name: z.string().optional(), containerPort: z.int(), protocol: z.string().default("TCP") }))
    .optional(),
});

export const Pod = defineForeignKind({
  ...core,
  kind: "Pod",
  plural: "pods",
  fields: {
    spec: z.object({
      serviceAccountName: z.string().default("default"),
      hostNetwork: z.boolean().optional(),
      containers: z.array(container).default([]),
      initContainers: z.array(container).optional(),
    }),
    status: z
      .object({
        phase: z.string().optional(),
        podIP: z.string().optional(),
        podIPs: z.array(z.object({ ip: z.string() })).optional(),
      })
      .default({}),
  },
});
export type Pod = ResourceOf<typeof Pod>;

export const EndpointSlice = defineForeignKind({
  group: "discovery.k8s.io",
  version: "v1",
  kind: "EndpointSlice",
  plural: "endpointslices",
  fields: {
    addressType: z.string(),
    ports: z
      .array(z.object({ name: z.string().default(""), port: z.int().optional(), protocol: z.string().default("TCP") }))
      .default([]),
    endpoints: z
      .array(
        z.object({
          addresses: z.array(z.string()),
          conditions: z
            .object({
              ready: z.boolean().optional(),
              serving: z.boolean().optional(),
              terminating: z.boolean().optional(),
            })
            .default({}),
          targetRef: z
            .object({
              kind: z.string().optional(),
              namespace: z.string().optional(),
              name: z.string().optional(),
              uid: z.string().optional(),
            })
            .optional(),
        }),
      )
      .default([]),
  },
});
export type EndpointSlice = ResourceOf<typeof EndpointSlice>;

export const ConfigMap = defineForeignKind({
  ...core,
  kind: "ConfigMap",
  plural: "configmaps",
  fields: { data: stringMap.default({}) },
});
export type ConfigMap = ResourceOf<typeof ConfigMap>;

export const Secret = defineForeignKind({
  ...core,
  kind: "Secret",
  plural: "secrets",
  fields: {
    type: z.string().default("Opaque"),
    data: z
      .record(
        z.string(),
        z.string().regex(/^[A-Za-z0-9+/\s]*[=\s]*$/, "must be base64; put plain text under stringData"),
      )
      .default({}),
    stringData: stringMap.optional(),
  },
});
export type Secret = ResourceOf<typeof Secret>;

/** One entry of a Secret, decoded. As in Kubernetes, `stringData` wins over `data`. */
export function secretValue({ data, stringData }: Secret, key: string): Buffer | undefined {
  if (stringData && Object.hasOwn(stringData, key)) return Buffer.from(stringData[key]!);
  return Object.hasOwn(data, key) ? Buffer.from(data[key]!, "base64") : undefined;
}

/** The `data` of a Secret that holds these entries. */
export function secretData(entries: Record<string, string | Uint8Array>): Record<string, string> {
  return Object.fromEntries(
    Object.entries(entries).map(([key, value]) => [key, Buffer.from(value).toString("base64")]),
  );
}
