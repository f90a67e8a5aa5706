import { expect, test } from "vitest";
import { parseFormat } from "../../../shared/access-log/parse.ts";
import { compileFormat } from "../log/render.ts";
import { exchange, request, self } from "../testing/exchanges.ts";
import { OtlpBatch } from "./otlp-batch.ts";

const TRACEPARENT = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01";
const context = { self, kuma: { mesh: "default", service: "web" }, ownCertificate: () => undefined };
const render = compileFormat(parseFormat("é %REQ(X-NAME)%"), context);
const named = (name: string, more = {}) => exchange({ request: request({ "x-name": name, ...more }) });

test("records come back whole, whatever their characters, and a batch that is used again keeps nothing", () => {
  const batch = new OtlpBatch();
  const first = named("日本", { traceparent: TRACEPARENT });
  for (const record of [first, named("b")]) batch.add(record, render);
  expect(batch.records()).toEqual([
    { body: "é 日本", epochMs: first.startTime, traceparent: TRACEPARENT },
    { body: "é b", epochMs: first.startTime, traceparent: undefined },
  ]);

  batch.clear();
  batch.add(named("c"), render);
  expect(batch.records()).toMatchObject([{ body: "é c", traceparent: undefined }]);
});

test("a few large records fill a batch", () => {
  const batch = new OtlpBatch();
  while (!batch.sealed) batch.add(named("x".repeat(100_000)), render);
  expect(batch.count).toBe(6);
});
