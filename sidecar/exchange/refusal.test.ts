import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { REFUSALS, Refusal } from "./refusal.ts";

test("the manual lists every code, with its statuses and flag", () => {
  const page = readFileSync(new URL("../../docs/errors.md", import.meta.url), "utf8");
  const rows = [...page.matchAll(/^\| `(\w+)` \| (\d+) \| (\d+) \| ?(\w*) \|/gm)];
  const listed = rows.map(([, code, status, grpc, flag]) => [
    code,
    { status: Number(status), grpc: Number(grpc), flag },
  ]);
  expect(Object.fromEntries(listed)).toEqual(REFUSALS);
});

test("a peer's text cannot break an answer's body out of one printable line", () => {
  expect(new Refusal("bad_request", "a\r\nb\x1b[2J\u202e").body).toBe("postern: a??b?[2J?\n");
});
