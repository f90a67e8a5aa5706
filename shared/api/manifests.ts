// Reads a file of manifests, however it was saved.
import { type Document, isAlias, isMap, isNode, isScalar, isSeq, LineCounter, parseAllDocuments, visit } from "yaml";
import { messageOf } from "../log.ts";
import type { FieldPath, Kind, Resource } from "./kind.ts";
import { findKind } from "./kinds.ts";
import { closest } from "./spelling.ts";
import { describeProblem, type Problem, validate } from "./validate.ts";

/** Stops a small file from expanding into a huge one through anchors. */
const MAX_ALIAS_COUNT = 10_000;

const LOOKS_LIKE_MANIFEST = /\b(apiVersion|kind|metadata|spec)\b/i;

/** These count only in the control plane's namespace. */
const CONTROL_PLANE_KINDS = ["MeshConfig", "MeshRootCertificate", "Revocation"];

export interface Manifest {
  kind: Kind;
  resource: Resource;
  line: number;
}

export interface Finding {
  line: number;
  message: string;
}

export interface ManifestFile {
  manifests: Manifest[];
  errors: Finding[];
  warnings: Finding[];
}

export interface ReadOptions {
  /** Other kinds are passed over, unless they look like a slip for one of these. */
  kinds: readonly Kind[];
  controlPlaneNamespace: string;
}

type Fields = Record<string, unknown>;

export function readManifests(bytes: Uint8Array, options: ReadOptions): ManifestFile {
  const file: ManifestFile = { manifests: [], errors: [], warnings: [] };
  const text = decodeText(bytes);
  const garbled = text.search(/[\0\uFFFD]/);
  if (garbled !== -1 && LOOKS_LIKE_MANIFEST.test(text.replaceAll("\0", ""))) {
    const line = text.slice(0, garbled).split("\n").length;
    return { ...file, errors: [{ line, message: "is not UTF-8 or UTF-16 text; save the file as UTF-8" }] };
  }
  const lineCounter = new LineCounter();
  const lineAt = (offset: number): number => Math.max(1, lineCounter.linePos(offset).line);
  // Plain errors, since pretty ones quote the line, and the line may hold a secret.
  for (const document of parseAllDocuments(text, { lineCounter, merge: true, prettyErrors: false })) {
    const fault = document.errors[0] ?? findLoop(document);
    if (fault) {
      file.errors.push({
        line: lineAt(fault.pos[0]),
        message: notYaml(fault),
      });
      continue;
    }
    try {
      const value = document.toJS({ maxAliasCount: MAX_ALIAS_COUNT });
      if (isCutShort(value)) {
        file.errors.push({
          line: lineAt(offsetOf(document, [])),
          message: "is not a whole manifest; was the save cut short?",
        });
        continue;
      }
      for (const [fields, at] of objectsIn(value, [])) {
        readObject(fields, options, file, (path) => lineAt(offsetOf(document, [...at, ...path])));
      }
    } catch (error) {
      file.errors.push({ line: lineAt(document.range[0]), message: notYaml({ message: messageOf(error) }) });
    }
  }
  // A project's folder holds other JSON and YAML too, which is not ours to judge.
  if (!LOOKS_LIKE_MANIFEST.test(text)) file.warnings.push(...file.errors.splice(0));
  return file;
}

/** The parser quotes the text after a colon, and that text may be a secret. */
function notYaml({ message }: { message: string }): string {
  return `not valid YAML: ${message.replace(/: .*/s, "")}`;
}

/** An anchor that holds its own alias would be walked for ever. */
function findLoop(document: Document): { pos: [number]; message: string } | undefined {
  let loop: ReturnType<typeof findLoop>;
  visit(document, {
    Alias(_, alias, parents) {
      if (!parents.some((parent) => isNode(parent) && !isAlias(parent) && parent.anchor === alias.source))
        return undefined;
      loop = { pos: [alias.range?.[0] ?? 0], message: "an anchor refers to itself" };
      return visit.BREAK;
    },
  });
  return loop;
}

/** YAML 1.2 §5.2: a byte-order mark, or the place of the first zero byte, gives the encoding. */
export function decodeText(bytes: Uint8Array): string {
  const [first, second] = bytes;
  const bigEndian = (first === 0xfe && second === 0xff) || (first === 0 && second !== 0);
  const littleEndian = (first === 0xff && second === 0xfe) || (first !== 0 && second === 0);
  const text = new TextDecoder(bigEndian ? "utf-16be" : littleEndian ? "utf-16le" : "utf-8").decode(bytes);
  return (
    text
      .replaceAll(/\r\n?/g, "\n")
      // Files that were joined keep their marks, and text pasted from a web page is indented with no-break spaces.
      .replaceAll(/^\uFEFF+/gm, "")
      .replaceAll(/^[ \u00A0]+/gm, (indent) => " ".repeat(indent.length))
      .replaceAll(/^( *(?:-|(?:- )?\w+:))\u00A0/gm, "$1 ")
  );
}

function isFields(value: unknown): value is Fields {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** What is left of a manifest that ends within its first two lines. */
function isCutShort(value: unknown): boolean {
  const keys = isFields(value) ? Object.keys(value) : [];
  return typeof value === "string" || (keys.length > 0 && keys.every((key) => key === "apiVersion" || key === "kind"));
}

/** A document is one object, a JSON array of them, or a `List`. */
function objectsIn(value: unknown, at: FieldPath): [Fields, FieldPath][] {
  if (Array.isArray(value) && at.length === 0) return value.flatMap((item, index) => objectsIn(item, [index]));
  if (!isFields(value)) return [];
  const { apiVersion, kind, items } = value;
  if (typeof kind !== "string" || !kind.endsWith("List") || !Array.isArray(items)) return [[value, at]];
  // The items of a typed list, such as a ServiceList, leave out their own kind.
  const implied = kind === "List" ? {} : { apiVersion, kind: kind.slice(0, -"List".length) };
  return items.flatMap((item, index) =>
    isFields(item) ? objectsIn({ ...implied, ...item }, [...at, "items", index]) : [],
  );
}

function readObject(
  fields: Fields,
  options: ReadOptions,
  file: ManifestFile,
  lineOf: (path: FieldPath) => number,
): void {
  const metadata = isFields(fields.metadata) ? fields.metadata : {};
  const kind = findKind(String(fields.apiVersion), String(fields.kind), options.kinds);
  const subject = kind && [kind.kind, metadata.name].filter((part) => typeof part === "string").join(" ");
  const findings = (problems: Problem[]): Finding[] =>
    problems.map((problem) => ({
      line: lineOf(problem.path),
      message: `${subject ? `${subject}: ` : ""}${describeProblem(problem)}`,
    }));
  if (!kind) {
    file.errors.push(...findings(findSlip(fields, options.kinds)));
    if (
      options.kinds.some(({ crd, apiVersion }) => crd && apiVersion === fields.apiVersion) &&
      file.errors.length === 0
    ) {
      file.warnings.push(
        ...findings([{ path: ["kind"], message: `${String(fields.kind)} is not implemented, and has no effect` }]),
      );
    }
    return;
  }

  const home = CONTROL_PLANE_KINDS.includes(kind.kind) ? options.controlPlaneNamespace : undefined;
  const namespace = kind.namespaced ? metadata.namespace || (home ?? "default") : "";
  if (home && namespace !== home) {
    file.errors.push(
      ...findings([{ path: ["metadata", "namespace"], message: `must be ${home}, the control plane's` }]),
    );
    return;
  }
  // A status in a file is left over from `kubectl get -o yaml`.
  const result = validate(kind, { ...fields, metadata: { ...metadata, namespace }, status: undefined });
  file.warnings.push(...findings(result.warnings));
  if (result.ok) file.manifests.push({ kind, resource: result.resource, line: lineOf([]) });
  else file.errors.push(...findings(result.errors));
}

/** Tells a mistyped kind of ours, which must not be passed over in silence, from a kind that is someone else's. */
function findSlip(fields: Fields, kinds: readonly Kind[]): Problem[] {
  const named = kinds.find(({ kind }) => kind === fields.kind);
  const apiVersion = typeof fields.apiVersion === "string" ? fields.apiVersion : undefined;
  if (named) {
    const group = apiVersion?.slice(0, Math.max(0, apiVersion.indexOf("/"))) ?? "";
    const foreign = group !== "" && !kinds.some((kind) => kind.group && closest(group, [kind.group], 3));
    return foreign ? [] : [{ path: ["apiVersion"], message: `must be ${named.apiVersion} for a ${named.kind}` }];
  }
  const siblings = kinds.filter((kind) => kind.apiVersion === apiVersion).map(({ kind }) => kind);
  if (fields.kind === undefined || fields.kind === null) {
    const miscased = Object.entries(fields).some(
      ([key, value]) => /^kind$/i.test(key) && kinds.some(({ kind }) => kind === value),
    );
    return siblings.length > 0 || miscased ? [{ path: ["kind"], message: "is required" }] : [];
  }
  const meant = closest(String(fields.kind), siblings);
  return meant ? [{ path: ["kind"], message: `unknown kind; did you mean ${meant}?` }] : [];
}

/** Where a field is written or, when it is missing, where the nearest thing around it is. */
function offsetOf(document: Document, path: FieldPath): number {
  let node: unknown = document.contents;
  let offset = document.contents?.range?.[0] ?? 0;
  for (const step of path) {
    if (isAlias(node)) node = node.resolve(document);
    const pair = isMap(node) ? node.items.find(({ key }) => isScalar(key) && String(key.value) === step) : undefined;
    node = isSeq(node) ? node.items[Number(step)] : pair?.value;
    const marker = pair?.key ?? node;
    if (!isNode(marker)) break;
    offset = marker.range?.[0] ?? offset;
  }
  return offset;
}
