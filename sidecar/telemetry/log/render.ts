// Compiles a format to a flat list of steps: some fixed bytes, then one value.
import { type Operator, parseTemplate } from "../../../shared/access-log/parse.ts";
import type { JsonTemplate, LogFormat } from "../../../shared/protocol/telemetry.ts";
import type { Exchange } from "../../exchange/exchange.ts";
import type { Renderer } from "../sinks/sink.ts";
import { LineBuffer, type Literal, literal } from "./line-buffer.ts";
import type { LogContext, Reader } from "./reader.ts";
import { READERS } from "./readers.ts";

/** Fixed text, or an operator. A typed one is a whole JSON value; any other is part of a string or of a text line. */
type Piece = string | { operator: Operator; typed: boolean };

interface Step {
  before: Literal;
  read: Reader;
  typed: boolean;
}

const NULL = literal("null");
const QUOTE = 0x22;
const DASH = 0x2d;

export function compileFormat(format: LogFormat, context: LogContext): Renderer {
  const pieces = "text" in format ? textPieces(format.text) : jsonPieces(format.json, format.typed);
  const steps: Step[] = [];
  let fixed = "";
  for (const piece of pieces) {
    if (typeof piece === "string") {
      fixed += piece;
      continue;
    }
    steps.push({ before: literal(fixed), read: readerOf(piece.operator, context), typed: piece.typed });
    fixed = "";
  }
  const end = literal(fixed.endsWith("\n") ? fixed : `${fixed}\n`);

  return (exchange, out) => {
    for (let i = 0; i < steps.length; i++) {
      const { before, read, typed } = steps[i]!;
      out.literal(before);
      const value = read(exchange);
      if (typeof value === "number") out.integer(value);
      else if (value === undefined) typed ? out.literal(NULL) : out.byte(DASH);
      else if (typed) {
        out.byte(QUOTE);
        out.text(value);
        out.byte(QUOTE);
      } else out.text(value);
    }
    out.literal(end);
  };
}

/** For a format that several sinks share: each of them gets a copy of one rendering. */
export function renderingOnce(render: Renderer): Renderer {
  const line = new LineBuffer();
  let last: Exchange | undefined;
  return (exchange, out) => {
    if (exchange !== last) {
      line.clear();
      render(exchange, line);
      last = exchange;
    }
    out.append(line);
  };
}

function readerOf({ name, argument, maxLength }: Operator, context: LogContext): Reader {
  const read = READERS[name](argument, context);
  if (maxLength === undefined) return read;
  return (exchange) => {
    const value = read(exchange);
    return typeof value === "string" ? value.slice(0, maxLength) : value;
  };
}

function textPieces(template: string): Piece[] {
  return parseTemplate(template).map((part) => (typeof part === "string" ? part : { operator: part, typed: false }));
}

function jsonPieces(value: JsonTemplate, typed: boolean): Piece[] {
  if (typeof value === "string") {
    const pieces = textPieces(value);
    const [only] = pieces;
    if (typed && pieces.length === 1 && typeof only === "object") return [{ ...only, typed }];
    return [
      '"',
      ...pieces.map((piece) => (typeof piece === "string" ? JSON.stringify(piece).slice(1, -1) : piece)),
      '"',
    ];
  }
  if (typeof value !== "object" || value === null) return [JSON.stringify(value)];
  const isList = Array.isArray(value);
  const members = Object.entries(value).flatMap(([key, inner], index) => [
    index > 0 ? "," : "",
    isList ? "" : `${JSON.stringify(key)}:`,
    ...jsonPieces(inner, typed),
  ]);
  return isList ? ["[", ...members, "]"] : ["{", ...members, "}"];
}
