// A kind is defined once. Its types, its validation and its CRD all come from that definition.
import { z } from "zod";
import { namespaceName, objectName, stringMap } from "./fields.ts";

const metadata = z.object({
  name: objectName,
  /** Empty for a kind that has no namespace. */
  namespace: z.union([namespaceName, z.literal("")]).default(""),
  uid: z.string().default(""),
  resourceVersion: z.string().optional(),
  generation: z.int().optional(),
  creationTimestamp: z.string().optional(),
  deletionTimestamp: z.string().optional(),
  labels: stringMap.default({}),
  annotations: stringMap.default({}),
  ownerReferences: z
    .array(
      z.object({
        apiVersion: z.string().optional(),
        kind: z.string(),
        name: z.string(),
        uid: z.string().optional(),
        controller: z.boolean().optional(),
      }),
    )
    .optional(),
});
export type Metadata = z.output<typeof metadata>;

/** A resource that passed validation, with its defaults filled in. Never change one: caches share them. */
export interface Resource {
  apiVersion: string;
  kind: string;
  metadata: Metadata;
}

export type FieldPath = readonly (string | number)[];

/** Paths start at the resource, as in `["spec", "ports", 0]`. */
export interface Report {
  /** Refuses the resource. Say what is wrong and how to mend it. */
  error(path: FieldPath, message: string): void;
  /** Accepts it. For settings that we do not implement and that do not bear on security. */
  warn(path: FieldPath, message: string): void;
}

export interface PrintColumn {
  name: string;
  type: "string" | "integer" | "boolean" | "date";
  jsonPath: string;
  description?: string;
  /** 1 shows it only with `-o wide`. */
  priority?: number;
}

interface KindNames {
  kind: string;
  /** Empty for Kubernetes' core group. */
  group: string;
  version: string;
  plural: string;
}

export interface CrdDefinition {
  shortNames: string[];
  /** Older versions that the same schema reads. */
  alsoServed: string[];
  columns: PrintColumn[];
  spec: z.ZodType;
  status?: z.ZodType;
}

export interface Kind<T extends Resource = Resource, Body = unknown> extends KindNames {
  apiVersion: string;
  namespaced: boolean;
  schema: z.ZodType<T>;
  /** Absent for kinds that others define, of which we read only some fields. */
  crd?: CrdDefinition;
  /** Rules that span fields. Runs only on a resource that fits the schema. */
  check?(resource: T, report: Report): void;
  /** Never set. It carries the type of what a user writes, before defaults. */
  readonly body?: Body;
}

export type ResourceOf<K extends Kind> = K extends Kind<infer T> ? T : never;

/** A resource as it is written. The store adds `apiVersion` and `kind`. */
export type ManifestOf<K extends Kind> = NonNullable<K["body"]> & { metadata: z.input<typeof metadata> };

export type CustomResource<Spec, Status> = Resource & { spec: Spec; status?: Status };

/** Defines a kind that we ship a CRD for. Use `z.object`: unknown fields are found and refused by `validate`. */
export function defineKind<Spec extends z.ZodType, Status extends z.ZodType = z.ZodNever>(
  definition: KindNames & {
    shortNames?: string[];
    alsoServed?: string[];
    columns?: PrintColumn[];
    spec: Spec;
    status?: Status;
    check?(resource: CustomResource<z.output<Spec>, z.output<Status>>, report: Report): void;
  },
): Kind<CustomResource<z.output<Spec>, z.output<Status>>, { spec: z.input<Spec> }> {
  const { shortNames = [], alsoServed = [], columns = [], spec, status, check, ...names } = definition;
  return {
    ...names,
    apiVersion: apiVersionOf(names),
    namespaced: true,
    schema: resourceSchema({
      // A missing spec is read as an empty one, so that errors name the fields that it lacks.
      spec: z.prefault(spec, {} as z.input<Spec>),
      // A status that another program wrote must not make the spec unreadable.
      status: (status ?? z.never()).optional().catch(undefined),
    }),
    crd: { shortNames, alsoServed, columns, spec, status },
    check,
  };
}

/** Defines a kind that Kubernetes or another project owns. Fields outside `fields` are dropped when it is read. */
export function defineForeignKind<Fields extends z.ZodRawShape>(
  definition: KindNames & {
    namespaced?: boolean;
    fields: Fields;
    check?(resource: Resource & z.output<z.ZodObject<Fields>>, report: Report): void;
  },
): Kind<Resource & z.output<z.ZodObject<Fields>>, z.input<z.ZodObject<Fields>>> {
  const { namespaced = true, fields, check, ...names } = definition;
  return { ...names, apiVersion: apiVersionOf(names), namespaced, schema: resourceSchema(fields), check };
}

function resourceSchema<T>(fields: z.ZodRawShape): z.ZodType<T> {
  return z.object({ apiVersion: z.string(), kind: z.string(), metadata, ...fields }) as z.ZodType as z.ZodType<T>;
}

function apiVersionOf({ group, version }: KindNames): string {
  return group ? `${group}/${version}` : version;
}

/** `<namespace>/<name>`, or the name alone for a kind that has no namespace. */
export function keyOf({ metadata: { namespace, name } }: Resource): string {
  return namespace ? `${namespace}/${name}` : name;
}

/** The order that settles ties between resources: oldest first, then by name. */
export function byAge(a: Resource, b: Resource): number {
  const age = Date.parse(a.metadata.creationTimestamp ?? "") - Date.parse(b.metadata.creationTimestamp ?? "");
  return age || Number(keyOf(a) > keyOf(b)) - Number(keyOf(a) < keyOf(b));
}
