// Kuma's access log policy.
import { posix } from "node:path";
import { z } from "zod";
import { MAX_FORMAT_LENGTH, parseTemplate } from "../access-log/parse.ts";
import { namespaceName, stringMap, text } from "./fields.ts";
import { defineKind, type FieldPath, type Report, type ResourceOf } from "./kind.ts";
import { checkFormat, LOG_POLICY_COLUMNS, logPolicyStatus } from "./telemetry.ts";
import { parseHostPort } from "./workload.ts";

/** From the least specific to the most, which is the order in which policies override one another. */
export const TARGET_KINDS = ["Mesh", "MeshSubset", "MeshService", "MeshServiceSubset"] as const;

const targetRef = <const Kinds extends readonly (typeof TARGET_KINDS)[number][]>(kinds: Kinds) =>
  z.object({
    kind: z.enum(kinds),
    name: text.optional(),
    namespace: namespaceName.optional(),
    tags: stringMap.optional(),
  });
export type TargetRef = z.output<ReturnType<typeof targetRef<typeof TARGET_KINDS>>>;

const template = z.string().max(MAX_FORMAT_LENGTH);

// Later releases of Kuma write a `type` beside the one field that is set. It adds nothing, but is accepted.
const format = z.object({
  type: z.enum(["Plain", "Json"]).optional(),
  plain: template.min(1).optional(),
  json: z
    .array(z.object({ key: text.max(256), value: template }))
    .min(1)
    .max(128)
    .optional(),
});

const backend = z.object({
  type: z.enum(["File", "Tcp"]).optional(),
  file: z.object({ path: text.max(1024), format: format.optional() }).optional(),
  tcp: z
    .object({
      address: z.string().refine((value) => value.includes(":") && parseHostPort(value), "must be host:port"),
      format: format.optional(),
    })
    .optional(),
});
export type LogBackend = z.output<typeof backend>;

const rule = <Ref extends z.ZodType>(ref: Ref) =>
  z.object({ targetRef: ref, default: z.object({ backends: z.array(backend).max(8).optional() }).default({}) });

export const MeshAccessLog = defineKind({
  group: "kuma.io",
  version: "v1alpha1",
  kind: "MeshAccessLog",
  plural: "meshaccesslogs",
  columns: LOG_POLICY_COLUMNS,
  spec: z.object({
    targetRef: targetRef(TARGET_KINDS),
    from: z
      .array(rule(targetRef(["Mesh"])))
      .max(64)
      .optional(),
    to: z
      .array(rule(targetRef(["Mesh", "MeshService"])))
      .max(64)
      .optional(),
  }),
  status: logPolicyStatus,
  check({ spec }, report) {
    checkTarget(spec.targetRef, ["spec", "targetRef"], report);
    if (!spec.from?.length && !spec.to?.length) report.error(["spec"], "needs from, to, or both");
    for (const side of ["from", "to"] as const) {
      for (const [index, entry] of (spec[side] ?? []).entries()) {
        checkTarget(entry.targetRef, ["spec", side, index, "targetRef"], report);
        for (const [position, one] of (entry.default.backends ?? []).entries()) {
          checkBackend(one, ["spec", side, index, "default", "backends", position], report);
        }
      }
    }
  },
});
export type MeshAccessLog = ResourceOf<typeof MeshAccessLog>;

function checkTarget({ kind, name, tags }: TargetRef, path: FieldPath, report: Report): void {
  if (kind.includes("Service") && !name) report.error([...path, "name"], `is required for a ${kind}`);
  if (kind === "MeshSubset" && name) report.error([...path, "name"], "selects nothing here; use MeshServiceSubset");
  if (!kind.includes("Subset") && tags) report.error([...path, "tags"], `select nothing in a ${kind}`);
}

function checkBackend({ file, tcp }: LogBackend, path: FieldPath, report: Report): void {
  if (!file === !tcp) report.error(path, "needs either file or tcp");
  if (file && (!posix.isAbsolute(file.path) || /\/$|\p{Cc}|\/\.\.(\/|$)/u.test(file.path))) {
    report.error([...path, "file", "path"], "must be the absolute path of a file, with no .. in it");
  }
  const chosen = (file ?? tcp)?.format;
  if (!chosen) return;
  const at = [...path, file ? "file" : "tcp", "format"];
  const { plain, json } = chosen;
  if (!plain === !json) report.error(at, "needs either plain or json");
  if (plain) checkFormat(report, [...at, "plain"], () => parseTemplate(plain));
  for (const [index, { key, value }] of (json ?? []).entries()) {
    checkFormat(report, [...at, "json", index, "value"], () => parseTemplate(value));
    if (json?.findIndex((other) => other.key === key) !== index) {
      report.error([...at, "json", index, "key"], "is listed twice");
    }
  }
}
