import { z } from "zod";
import { FormatError, parseFormat } from "../access-log/parse.ts";
import { duration, objectReference, policyStatus, stringMap, text } from "./fields.ts";
import { defineKind, type FieldPath, type PrintColumn, type Report, type ResourceOf } from "./kind.ts";

const MAX_ATTRIBUTES = 64;

/** Reads `503`, `5xx` or `400-404`. `0` is a TCP connection, or a request that got no answer. */
export function parseStatusRange(value: number | string): { from: number; to: number } | undefined {
  const [, hundreds, first, last] = /^(?:([1-5])xx|(0|[1-5]\d\d)(?:-([1-5]\d\d))?)$/i.exec(String(value)) ?? [];
  if (hundreds) return { from: Number(hundreds) * 100, to: Number(hundreds) * 100 + 99 };
  const range = { from: Number(first), to: Number(last ?? first) };
  return range.from <= range.to ? range : undefined;
}

const STATUS_HELP = "must be a status such as 503, 5xx or 400-404";
const RATE_HELP = "must be from 0 to 1";

const filter = z.object({
  status: z
    .array(z.union([z.int(), z.string()], STATUS_HELP).refine((value) => parseStatusRange(value), STATUS_HELP))
    .min(1)
    .max(32)
    .optional(),
  minDuration: duration.optional(),
  sampleRate: z.number().min(0, RATE_HELP).max(1, RATE_HELP).optional(),
});

export const logPolicyStatus = policyStatus.extend({ proxies: z.int().optional() });

export const LOG_POLICY_COLUMNS: PrintColumn[] = [
  { name: "Status", type: "string", jsonPath: ".status.currentStatus" },
  { name: "Proxies", type: "integer", jsonPath: ".status.proxies" },
  { name: "Reason", type: "string", jsonPath: ".status.reason" },
];

export function checkFormat(report: Report, path: FieldPath, parse: () => unknown): void {
  try {
    parse();
  } catch (error) {
    if (!(error instanceof FormatError)) throw error;
    report.error(path, error.message);
  }
}

export const Telemetry = defineKind({
  group: "policy.openservicemesh.io",
  version: "v1alpha1",
  kind: "Telemetry",
  plural: "telemetries",
  shortNames: ["telemetry"],
  columns: LOG_POLICY_COLUMNS,
  spec: z.object({
    selector: stringMap.optional(),
    accessLog: z
      .object({
        disabled: z.boolean().optional(),
        format: text.optional(),
        filter: filter.optional(),
        openTelemetry: z.object({ extensionService: objectReference, attributes: stringMap.optional() }).optional(),
      })
      .optional(),
  }),
  status: logPolicyStatus,
  check({ spec: { accessLog = {} } }, report) {
    const { disabled, format, openTelemetry } = accessLog;
    const path = ["spec", "accessLog"];
    if (format) checkFormat(report, [...path, "format"], () => parseFormat(format));
    if (Object.keys(openTelemetry?.attributes ?? {}).length > MAX_ATTRIBUTES) {
      report.error([...path, "openTelemetry", "attributes"], `may have ${MAX_ATTRIBUTES} entries`);
    }
    if (disabled && openTelemetry) report.warn([...path, "openTelemetry"], "has no effect while disabled is true");
  },
});
export type Telemetry = ResourceOf<typeof Telemetry>;
