import { z } from "zod";
import { namespaceName, objectName, objectReference, statusFields } from "./fields.ts";
import { defineKind, type ResourceOf } from "./kind.ts";

/** In force for as long as it exists, in the control plane's namespace. */
export const Revocation = defineKind({
  group: "postern.mesh",
  version: "v1alpha1",
  kind: "Revocation",
  plural: "revocations",
  columns: [
    { name: "Target", type: "string", jsonPath: ".status.target" },
    { name: "Certificates", type: "integer", jsonPath: ".status.certificates" },
    { name: "Reason", type: "string", jsonPath: ".spec.reason" },
    { name: "Age", type: "date", jsonPath: ".metadata.creationTimestamp" },
  ],
  spec: z.object({
    serial: z
      .string()
      .regex(/^(0x)?[0-9a-fA-F][0-9a-fA-F:]{0,95}$/, "must be hexadecimal, as `postern certs` shows it")
      .optional(),
    pod: objectReference.optional(),
    identity: z.object({ namespace: namespaceName, serviceAccount: objectName }).optional(),
    reason: z.string().max(256).optional(),
  }),
  status: statusFields.extend({
    target: z.string().optional(),
    /** How many certificates that proxies hold it applies to. */
    certificates: z.int().optional(),
  }),
  check({ spec }, report) {
    if ([spec.serial, spec.pod, spec.identity].filter(Boolean).length !== 1) {
      report.error(["spec"], "needs exactly one of serial, pod and identity");
    }
  },
});
export type Revocation = ResourceOf<typeof Revocation>;

export function describeTarget({ serial, pod, identity }: Revocation["spec"]): string {
  if (pod) return `pod ${pod.namespace}/${pod.name}`;
  return identity ? `identity ${identity.namespace}/${identity.serviceAccount}` : `serial ${serial}`;
}
