import { z } from "zod";
import { statusFields } from "./fields.ts";
import { defineKind, type ResourceOf } from "./kind.ts";
import { checkProvider, providerSchema } from "./providers.ts";

export const DEFAULT_ROOT_NAME = "osm-mesh-root-certificate";
export const DEFAULT_CA_SECRET = "osm-ca-bundle";

const role = z.enum(["active", "passive", "inactive"]);
export type Role = z.output<typeof role>;

/** Where a root stands in fact, whatever its role wishes. */
export const ROOT_PHASES = [
  "pending",
  "trusting",
  "trusted",
  "issuing",
  "active",
  "retiring",
  "distrusting",
  "inactive",
  "error",
] as const;
export type RootPhase = (typeof ROOT_PHASES)[number];

const spec = z.object({
  role: role.optional(),
  /** What OSM's builds of late 2022 call the role. */
  intent: role.optional(),
  trustDomain: z
    .string()
    .max(128)
    .regex(/^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$/, "must be a DNS name in lower case")
    .default("cluster.local"),
  /** When absent, it is on unless the issuer refuses to sign URIs. */
  spiffeEnabled: z.boolean().optional(),
  provider: providerSchema,
});
export type RootSpec = z.input<typeof spec>;

export const MeshRootCertificate = defineKind({
  group: "config.openservicemesh.io",
  version: "v1alpha2",
  kind: "MeshRootCertificate",
  plural: "meshrootcertificates",
  shortNames: ["mrc"],
  columns: [
    { name: "Role", type: "string", jsonPath: ".spec.role" },
    { name: "State", type: "string", jsonPath: ".status.state" },
    { name: "Acknowledged", type: "string", jsonPath: ".status.acknowledged" },
    { name: "Expires", type: "string", jsonPath: ".status.expiresAt" },
    { name: "Waiting for", type: "string", jsonPath: ".status.waitingFor[0].name", priority: 1 },
    { name: "Age", type: "date", jsonPath: ".metadata.creationTimestamp" },
  ],
  spec,
  status: statusFields.extend({
    /** A RootPhase. OSM's releases wrote other words here. */
    state: z.string().optional(),
    /** Changes with the CA, also when that is replaced under the same name. */
    rootId: z.string().optional(),
    expiresAt: z.string().optional(),
    /** As in `12/14`. */
    acknowledged: z.string().optional(),
    acknowledgedProxies: z.int().optional(),
    liveProxies: z.int().optional(),
    waitingFor: z.array(z.object({ kind: z.string(), name: z.string(), reason: z.string() })).optional(),
  }),
  check({ spec, status }, report) {
    // OSM 1.2 kept the role of its one root in the status.
    if (!spec.role && !spec.intent && !status?.state)
      report.error(["spec", "role"], "is required: active, passive or inactive");
    if (spec.role && spec.intent && spec.role !== spec.intent) {
      report.warn(["spec", "intent"], "has no effect, since role is set; remove it");
    }
    checkProvider(spec.provider, report, ["spec", "provider"]);
  },
});
export type MeshRootCertificate = ResourceOf<typeof MeshRootCertificate>;

export function roleOf({ spec }: MeshRootCertificate): Role {
  return spec.role ?? spec.intent ?? "active";
}
