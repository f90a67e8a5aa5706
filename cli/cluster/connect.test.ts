import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { Command } from "commander";
import { expect, onTestFinished, test, vi } from "vitest";
import { controlPlaneNamespace } from "./connect.ts";

const SETTINGS = "install:\r\n  namespace: mesh\r\n";

test.each([
  ["UTF-8", Buffer.from(SETTINGS)],
  ["UTF-8 with a byte-order mark", Buffer.from(`\uFEFF${SETTINGS}`)],
  ["UTF-16 from PowerShell", Buffer.from(`\uFEFF${SETTINGS}`, "utf16le")],
  ["big-endian UTF-16 with no mark", Buffer.from(SETTINGS, "utf16le").swap16()],
])("OSM's settings file is read as %s", (_, bytes) => {
  const dir = mkdtempSync(join(tmpdir(), "postern-settings-"));
  onTestFinished(() => {
    vi.unstubAllEnvs();
    rmSync(dir, { recursive: true });
  });
  writeFileSync(join(dir, "config.yaml"), bytes);
  vi.stubEnv("OSM_CONFIG", join(dir, "config.yaml"));
  expect(controlPlaneNamespace(new Command().option("--osm-namespace <name>", "", "osm-system"))).toBe("mesh");
});
