// Field schemas that several kinds use.
import { isIP } from "node:net";
import { z } from "zod";
import { parseDuration } from "../duration.ts";
import type { PrintColumn } from "./kind.ts";

export const text = z.string().min(1, "must not be empty");

export const port = z.int().min(1, "must be a port from 1 to 65535").max(65535, "must be a port from 1 to 65535");

export const duration = z
  .string()
  .refine((value) => parseDuration(value) !== undefined, "must be a duration such as 500ms, 30s or 1h30m");

export const stringMap = z.record(z.string(), z.string());

/** Names become file names and certificate names, so they keep to Kubernetes' rules on a local mesh too. */
export const objectName = z
  .string()
  .max(253)
  .regex(
    /^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$/,
    "must be lower-case letters, digits, '-' and '.', with a letter or digit at each end",
  );

export const namespaceName = z
  .string()
  .max(63)
  .regex(
    /^[a-z0-9]([-a-z0-9]*[a-z0-9])?$/,
    "must be lower-case letters, digits and '-', with a letter or digit at each end",
  );

export const objectReference = z.object({ name: objectName, namespace: namespaceName });

export const cidr = z.string().refine(isCidr, "must be an address range such as 10.0.0.0/8 or 192.0.2.7/32");

export function isCidr(value: string): boolean {
  const [, address = "", bits] = /^([^/%]+)\/(\d{1,3})$/.exec(value) ?? [];
  const family = isIP(address);
  return family !== 0 && Number(bits) <= (family === 4 ? 32 : 128);
}

export const condition = z.object({
  type: z.string(),
  status: z.enum(["True", "False", "Unknown"]),
  reason: z.string(),
  message: z.string().default(""),
  lastTransitionTime: z.string(),
  observedGeneration: z.int().optional(),
});
export type Condition = z.output<typeof condition>;

/** What every status holds. Extend it with `statusFields.extend({...})`. */
export const statusFields = z.object({
  formatVersion: z.int().optional(),
  observedGeneration: z.int().optional(),
  conditions: z.array(condition).optional(),
});

/** OSM's status for a policy, with conditions added. */
export const policyStatus = statusFields.extend({
  currentStatus: z.string().optional(),
  reason: z.string().optional(),
});
export type PolicyStatus = z.output<typeof policyStatus>;

export const STATUS_COLUMN: PrintColumn = { name: "Status", type: "string", jsonPath: ".status.currentStatus" };
