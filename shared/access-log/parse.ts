// The format language: text with `%NAME(argument):length%` operators in it, alone or as the strings of a JSON object.
import type { JsonTemplate, LogFormat } from "../protocol/telemetry.ts";
import { type ArgumentKind, OPERATORS, type OperatorName } from "./operators.ts";
import { unknownSpecifier } from "./time.ts";

export const MAX_FORMAT_LENGTH = 16_384;
const MAX_JSON_DEPTH = 16;

export interface Operator {
  name: OperatorName;
  argument: string | undefined;
  maxLength: number | undefined;
}

export type FormatPart = string | Operator;

export class FormatError extends Error {
  override readonly name = "FormatError";
}

const OPERATOR = /%([A-Za-z0-9_]+)(?:\(([^)]*)\))?(?::(\d+))?%/y;
const HEADER_NAME = /^:?[!#$%&'*+.^_`|~0-9A-Za-z-]+$/;

/** Splits a template into literal text and operators. Positions in errors count from 1. */
export function parseTemplate(template: string): FormatPart[] {
  const parts: FormatPart[] = [];
  let literal = "";
  let at = 0;
  while (at < template.length) {
    if (template[at] !== "%" || template[at + 1] === "%") {
      literal += template[at];
      at += template[at] === "%" ? 2 : 1;
      continue;
    }
    if (literal) parts.push(literal);
    literal = "";
    OPERATOR.lastIndex = at;
    const match = OPERATOR.exec(template);
    if (!match) throw new FormatError(`the % at position ${at + 1} starts no operator; write %NAME%, or %% for a %`);
    parts.push(checkedOperator(match, at + 1));
    at += match[0].length;
  }
  if (literal) parts.push(literal);
  return parts;
}

function checkedOperator([whole, name, argument, length]: RegExpExecArray, position: number): Operator {
  const kind = OPERATORS.get(name!);
  if (!kind) {
    const hint = OPERATORS.has(name!.toUpperCase()) ? "; operators are written in capitals" : "";
    throw new FormatError(`unknown operator %${name}% at position ${position}${hint}`);
  }
  const fault = argumentFault(kind, argument ?? "");
  if (fault) throw new FormatError(`${whole} at position ${position} ${fault}`);
  return {
    name: name as OperatorName,
    argument: argument || undefined,
    maxLength: length ? Number(length) : undefined,
  };
}

function argumentFault(kind: ArgumentKind, argument: string): string | undefined {
  switch (kind) {
    case "none":
      return argument ? "takes no argument" : undefined;
    case "key":
      return argument ? undefined : "needs a name in brackets";
    case "grpcStyle":
      return /^(CAMEL_STRING|SNAKE_STRING|NUMBER|)$/.test(argument)
        ? undefined
        : "takes CAMEL_STRING, SNAKE_STRING or NUMBER";
    case "time": {
      const unknown = unknownSpecifier(argument);
      return unknown && `has the unknown time specifier ${unknown}`;
    }
    case "header": {
      const names = argument.split("?");
      if (names.length > 2) return "has more than one fallback header";
      return names.every((name) => HEADER_NAME.test(name)) ? undefined : "needs a header name in brackets";
    }
  }
}

/** Reads a Telemetry's format: a JSON template if it parses as JSON, else text. Throws `FormatError`. */
export function parseFormat(source: string): LogFormat {
  if (source.length > MAX_FORMAT_LENGTH) throw new FormatError(`a format may have ${MAX_FORMAT_LENGTH} characters`);
  let json: JsonTemplate;
  try {
    json = JSON.parse(source);
  } catch {
    parseTemplate(source);
    return { text: source };
  }
  if (typeof json !== "object" || json === null || Array.isArray(json)) {
    throw new FormatError("a format that is JSON must be an object");
  }
  checkJson(json, []);
  return { json, typed: true };
}

function checkJson(value: JsonTemplate, path: string[]): void {
  if (path.length > MAX_JSON_DEPTH) throw new FormatError(`a JSON format may nest ${MAX_JSON_DEPTH} deep`);
  if (typeof value === "object" && value !== null) {
    for (const [key, inner] of Object.entries(value)) checkJson(inner, [...path, key]);
  }
  if (typeof value !== "string") return;
  try {
    parseTemplate(value);
  } catch (error) {
    throw new FormatError(`in the value of ${JSON.stringify(path.join("."))}: ${(error as FormatError).message}`);
  }
}
