// Writes crds/ from the kinds in shared/api. With --check, writes nothing and fails if the folder is stale.
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { stringify } from "yaml";
import { z } from "zod";
import { CRD_OWNER_LABEL } from "../controller/kubernetes/names.ts";
import type { CrdDefinition, Kind } from "../shared/api/kind.ts";
import { CLUSTER_KINDS } from "../shared/api/kinds.ts";

type Source = z.core.JSONSchema.JSONSchema;

const FOLDER = join(import.meta.dirname, "../crds");
const HEADING = "# Generated from shared/api by `make crds`.\n";

/** The API server would drop a misspelt field in silence. Kept, it reaches the validator, which suggests the right one. */
const KEEP_UNKNOWN = { "x-kubernetes-preserve-unknown-fields": true };

/**
 * The structural subset of JSON Schema that Kubernetes takes. Patterns are left to the validator, whose messages are
 * plainer, and defaults to the controller, so that a stored resource holds only what its author wrote.
 */
function structural(source: Source | boolean | undefined): object {
  if (typeof source !== "object") return KEEP_UNKNOWN;
  const { type, description, minLength, maxLength, minItems, maxItems, required } = source;
  const choices = source.anyOf ?? source.oneOf;
  if (choices) return { description, ...union(choices) };
  if (typeof type !== "string") return { description, ...KEEP_UNKNOWN };
  const [minimum, maximum] = [source.minimum, source.maximum].map((bound) =>
    Math.abs(bound ?? 0) < Number.MAX_SAFE_INTEGER ? bound : undefined,
  );
  const values = source.const === undefined ? source.enum : [source.const];
  const schema = { type, description, enum: values, minimum, maximum, minLength, maxLength, minItems, maxItems };
  if (type === "array") return { ...schema, items: structural(source.items as Source) };
  if (type !== "object") return schema;
  if (!source.properties) return { ...schema, additionalProperties: structural(source.additionalProperties) };
  const properties = Object.entries(source.properties).map(([name, field]) => [name, structural(field)]);
  return { ...schema, required, properties: Object.fromEntries(properties), ...KEEP_UNKNOWN };
}

function union(choices: Source[]): object {
  const types = [...new Set(choices.map(({ type }) => type))].sort().join();
  if (types === "integer,string") return { "x-kubernetes-int-or-string": true };
  if (types === "object") {
    return structural({
      type: "object",
      properties: Object.assign({}, ...choices.map(({ properties }) => properties)),
    });
  }
  return types === "string" ? { type: "string" } : KEEP_UNKNOWN;
}

function schemaOf(type: z.ZodType): object {
  return structural(z.toJSONSchema(type, { io: "input", unrepresentable: "any" }));
}

function definition(kind: Kind, { spec, status, columns, shortNames, alsoServed }: CrdDefinition): object {
  const age = { name: "Age", type: "date", jsonPath: ".metadata.creationTimestamp" };
  const properties = { spec: schemaOf(spec), status: status && schemaOf(status) };
  return {
    apiVersion: "apiextensions.k8s.io/v1",
    kind: "CustomResourceDefinition",
    metadata: {
      name: `${kind.plural}.${kind.group}`,
      labels: { "app.kubernetes.io/name": "openservicemesh.io", [CRD_OWNER_LABEL]: "true" },
    },
    spec: {
      group: kind.group,
      scope: "Namespaced",
      names: { kind: kind.kind, plural: kind.plural, singular: kind.kind.toLowerCase(), shortNames },
      versions: [kind.version, ...alsoServed].map((name) => ({
        name,
        served: true,
        storage: name === kind.version,
        subresources: status && { status: {} },
        additionalPrinterColumns: [...columns.filter((column) => column.name !== age.name), age],
        schema: { openAPIV3Schema: { type: "object", properties } },
      })),
    },
  };
}

const wanted = new Map<string, string>();
for (const kind of CLUSTER_KINDS) {
  if (!kind.crd) continue;
  const text = stringify(definition(kind, kind.crd), { version: "1.1", aliasDuplicateObjects: false, lineWidth: 120 });
  wanted.set(`${kind.plural}.${kind.group}.yaml`, HEADING + text);
}

mkdirSync(FOLDER, { recursive: true });
const read = (path: string) => (existsSync(path) ? readFileSync(path, "utf8") : undefined);
const files = new Set([...readdirSync(FOLDER), ...wanted.keys()]);
const stale = [...files].filter((file) => read(join(FOLDER, file)) !== wanted.get(file));
if (process.argv.includes("--check")) {
  for (const file of stale) console.error(`crds/${file} is stale; run: make crds`);
  process.exit(stale.length > 0 ? 1 : 0);
}
for (const file of stale) {
  if (wanted.has(file)) writeFileSync(join(FOLDER, file), wanted.get(file)!);
  else rmSync(join(FOLDER, file));
}
