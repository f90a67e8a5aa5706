// Slips that a new user makes, and what the commands say to them.
import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { afterAll, expect, test } from "vitest";

const launcher = join(import.meta.dirname, "../../bin/postern");
const dir = mkdtempSync(join(tmpdir(), "postern-cli-"));
afterAll(() => rmSync(dir, { recursive: true }));

function postern(...args: string[]) {
  const KUBECONFIG = join(dir, ".kubeconfig");
  writeFileSync(KUBECONFIG, "apiVersion: v1\nkind: Config\n");
  return spawnSync(process.execPath, [launcher, ...args], { env: { KUBECONFIG, HOME: dir }, encoding: "utf8" });
}

test("with no cluster, a command that could use a local mesh says so", () => {
  expect(postern("certs")).toMatchObject({ status: 1, stderr: expect.stringMatching(/no Kub.*give --local DIR/) });
});

test("a folder with an invalid resource is not said to be free of conflicts", () => {
  const spec = { sidecar: { tlsMaxProtocolVersion: "TLSv1_2" } };
  const metadata = { name: "osm-mesh-config" };
  const items = [{ apiVersion: "config.openservicemesh.io/v1alpha2", kind: "MeshConfig", metadata, spec }];
  writeFileSync(join(dir, "backup.json"), JSON.stringify({ apiVersion: "v1", kind: "List", items }));
  expect(postern("policy", "check-conflicts", "--local", dir)).toMatchObject({
    status: 2,
    stdout: "",
    stderr: expect.stringContaining("Postern speaks TLS 1.3 only"),
  });
});

test("a mesh with no Workload says so", async () => {
  const mesh = spawn(process.execPath, [launcher, "local", mkdtempSync(join(dir, ".empty-"))], { timeout: 60_000 });
  mesh.stdout.once("data", () => mesh.kill());
  const [stderr] = await Promise.all([text(mesh.stderr), once(mesh, "exit")]);
  expect(stderr).toContain("has no Workload yet");
});
