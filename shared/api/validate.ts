import { z } from "zod";
import type { FieldPath, Kind, Resource } from "./kind.ts";
import { closest } from "./spelling.ts";

/** Deeper than any schema of ours, and than Kubernetes' own managedFields. */
export const MAX_DEPTH = 64;
const MAX_PROBLEMS = 20;
/** For a list in a spec of ours. Rules compare entries with one another, and one controller serves every namespace. */
const MAX_ENTRIES = 5000;

export interface Problem {
  path: FieldPath;
  message: string;
}

export type Validation<T> =
  { ok: true; resource: T; warnings: Problem[] } | { ok: false; errors: Problem[]; warnings: Problem[] };

export interface ValidateOptions {
  /** The object came from an API server, so a field that we do not know is a newer release's, not a slip. */
  stored?: boolean;
}

/** Checks a parsed manifest against its kind, and gives it back with defaults and without unread fields. */
export function validate<T extends Resource>(
  kind: Kind<T>,
  value: unknown,
  options: ValidateOptions = {},
): Validation<T> {
  const errors: Problem[] = [];
  const warnings: Problem[] = [];
  const input = withoutNulls(value, [], errors);
  const long = kind.crd && findLongList((input as { spec?: unknown } | null | undefined)?.spec, ["spec"]);
  if (long) return { ok: false, errors: [{ path: long, message: `has more than ${MAX_ENTRIES} entries` }], warnings };
  if (!options.stored) findUnknownFields(outlineOf(kind), input, [], kind.crd !== undefined, errors);

  const parsed = kind.schema.safeParse(input, { error: explainIssue });
  for (const issue of parsed.error?.issues ?? []) {
    if (issue.code === "unrecognized_keys" && errors.length > 0) continue;
    errors.push({ path: issue.path as FieldPath, message: issue.message });
  }
  if (parsed.success && errors.length === 0) {
    // It repeats the whole manifest, a Secret's data included.
    delete parsed.data.metadata.annotations["kubectl.kubernetes.io/last-applied-configuration"];
    kind.check?.(parsed.data, {
      error: (path, message) => errors.push({ path, message }),
      warn: (path, message) => warnings.push({ path, message }),
    });
    if (errors.length === 0) return { ok: true, resource: parsed.data, warnings };
  }
  return { ok: false, errors: errors.slice(0, MAX_PROBLEMS), warnings };
}

/** As in `spec.ports[0].port: is required`. */
export function describeProblem({ path, message }: Problem): string {
  const field = path.map((step) => (typeof step === "number" ? `[${step}]` : `.${step}`)).join("");
  return field ? `${field.replace(/^\./, "")}: ${message}` : message;
}

/** Kubernetes reads a null field as an absent one, and `labels:` with nothing after it is null in YAML. */
function withoutNulls(value: unknown, path: FieldPath, errors: Problem[]): unknown {
  if (typeof value !== "object" || value === null) return value;
  if (value instanceof Date) return value.toISOString();
  if (path.length >= MAX_DEPTH) {
    errors.push({ path: path.slice(0, 3), message: `is nested more than ${MAX_DEPTH} levels deep` });
    return undefined;
  }
  if (Array.isArray(value)) return value.map((item, index) => withoutNulls(item, [...path, index], errors));
  return Object.fromEntries(
    Object.entries(value)
      .filter(
        ([key, field]) => field !== null && field !== undefined && !(key === "managedFields" && path.length === 1),
      )
      .map(([key, field]) => [key, withoutNulls(field, [...path, key], errors)]),
  );
}

function findLongList(value: unknown, path: FieldPath): FieldPath | undefined {
  if (typeof value !== "object" || value === null) return undefined;
  if (Array.isArray(value) && value.length > MAX_ENTRIES) return path;
  for (const [key, field] of Array.isArray(value) ? value.entries() : Object.entries(value)) {
    const found = findLongList(field, [...path, key]);
    if (found) return found;
  }
  return undefined;
}

const TYPE_NAMES: Record<string, string> = {
  string: "text",
  int: "a whole number",
  number: "a number",
  boolean: "true or false",
  array: "a list",
  object: "a map of fields",
  record: "a map",
};

/** Messages never quote the value, which may be a secret. */
function explainIssue(issue: z.core.$ZodRawIssue): string | undefined {
  if (issue.input === undefined) return "is required";
  if (issue.code === "invalid_type") {
    const unquoted = issue.expected === "string" && typeof issue.input !== "object";
    const quoted = issue.expected !== "string" && typeof issue.input === "string";
    const hint = unquoted ? "; put it in quotes" : quoted ? ", not text" : "";
    return `must be ${TYPE_NAMES[issue.expected] ?? issue.expected}${hint}`;
  }
  if (issue.code === "invalid_value") {
    const choices = issue.values.map(String);
    const meant = choices.length > 1 ? closest(String(issue.input), choices) : undefined;
    return `must be ${choices.length > 1 ? "one of " : ""}${choices.join(", ")}${meant ? `; did you mean ${meant}?` : ""}`;
  }
  if (issue.code === "too_small" && issue.origin === "array" && issue.minimum === 1) return "needs at least one entry";
  return undefined;
}

/** The part of JSON Schema that says which fields exist. */
interface Outline {
  properties?: Record<string, Outline>;
  additionalProperties?: Outline | boolean;
  items?: Outline;
  anyOf?: Outline[];
  oneOf?: Outline[];
}

const outlines = new WeakMap<Kind, Outline>();

function outlineOf(kind: Kind): Outline {
  let outline = outlines.get(kind);
  if (!outline) {
    outline = z.toJSONSchema(kind.schema, { io: "input", unrepresentable: "any" }) as Outline;
    outlines.set(kind, outline);
  }
  return outline;
}

/** Where we know only some of the fields (`complete` is false), only a near miss of one of them is an error. */
function findUnknownFields(
  outline: Outline,
  value: unknown,
  path: FieldPath,
  complete: boolean,
  errors: Problem[],
): void {
  if (typeof value !== "object" || value === null || errors.length >= MAX_PROBLEMS) return;
  const choices = outline.anyOf ?? outline.oneOf ?? [outline];
  if (Array.isArray(value)) {
    const items = choices.find((choice) => choice.items)?.items ?? {};
    for (const [index, item] of value.entries()) findUnknownFields(items, item, [...path, index], complete, errors);
    return;
  }
  const fields = new Map(choices.flatMap((choice) => Object.entries(choice.properties ?? {})));
  const others = choices.find((choice) => choice.additionalProperties)?.additionalProperties;
  for (const [key, field] of Object.entries(value)) {
    if (path.length === 0 && key === "status") continue;
    const known = fields.get(key) ?? (others === true ? {} : others);
    if (known) {
      findUnknownFields(known, field, [...path, key], complete && !(path.length === 0 && key === "metadata"), errors);
      continue;
    }
    const meant = closest(key, fields.keys(), complete ? Math.ceil(key.length / 5) + 1 : 1);
    if (meant) {
      errors.push({ path: [...path, key], message: `unknown field; did you mean ${meant}?` });
    } else if (complete && fields.size > 0) {
      errors.push({
        path: [...path, key],
        message: `unknown field; the fields here are ${[...fields.keys()].join(", ")}`,
      });
    }
  }
}
