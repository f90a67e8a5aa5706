// Answers that the proxy makes itself.
import { REFUSALS, type Refusal } from "../exchange/refusal.ts";
import { Field } from "./hpack/field.ts";

export function httpAnswer(refusal: Refusal): Field[] {
  return [
    new Field(":status", String(refusal.status)),
    new Field("postern-error", refusal.code),
    ...extraFields(refusal),
    new Field("content-type", "text/plain"),
    new Field("content-length", String(refusal.body.length), "literal"),
  ];
}

/** gRPC's trailers-only form. */
export function grpcAnswer(refusal: Refusal): Field[] {
  const head = [new Field(":status", "200"), new Field("content-type", "application/grpc")];
  return [...head, ...extraFields(refusal), ...grpcTrailers(refusal)];
}

export function grpcTrailers(refusal: Refusal): Field[] {
  return [
    new Field("grpc-status", String(REFUSALS[refusal.code].grpc)),
    // The body is printable ASCII, so the escape character is all that needs escaping.
    new Field("grpc-message", refusal.body.trimEnd().replaceAll("%", "%25"), "literal"),
    new Field("postern-error", refusal.code),
  ];
}

/** A policy's headers may be ones that only HTTP/1 can carry. */
function extraFields(refusal: Refusal): Field[] {
  return refusal.headers
    .map(([name, value]) => new Field(name, value.replace(/[^\t\x20-\x7e]/g, "?").trim(), "literal"))
    .filter((field) => field.valid && field.name[0] !== ":");
}
