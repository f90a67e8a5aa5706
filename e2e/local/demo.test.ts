import { mkdtempSync, readdirSync, rmdirSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, test } from "vitest";
import { postern } from "./testing/index.ts";

test("the demo shows what the mesh promises, and leaves nothing behind", async () => {
  const scratch = mkdtempSync(join(tmpdir(), "postern-"));
  const { status, stdout, stderr } = await postern(["demo"], { TMPDIR: scratch });
  expect({ status, stderr }).toEqual({ status: 0, stderr: "" });
  expect(stdout).toMatch(/key exchange +X25519MLKEM768/);
  expect(stdout).toMatch(/client +spiffe:\/\/cluster.local\/web\/shop\n +server +spiffe:\/\/cluster.local\/api\/shop/);
  expect(stdout).toMatch(/reached the app +0\n/);
  expect(stdout.match(/\d\d+ sent, 0 failed/g)).toHaveLength(2);
  expect(stdout).toMatch(/osm_request_total\{.*response_code="200"/);
  expect(readdirSync(scratch)).toEqual([]);
  rmdirSync(scratch);
});
