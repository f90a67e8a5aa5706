import { PassThrough } from "node:stream";
import { expect, onTestFinished, test, vi } from "vitest";
import { MeshConfig } from "../../../shared/api/mesh-config.ts";
import { createLogger } from "../../../shared/log.ts";
import { meshSettings } from "../store.ts";
import { openKubernetesStore } from "./index.ts";

const meshConfig = (uid, traffic) => ({
  metadata: { namespace: "osm-system", name: "osm-mesh-config", uid, resourceVersion: "1" },
  spec: { traffic },
});

test("deleting the MeshConfig does not open the mesh: its settings hold until there is a valid new one", async () => {
  const enforcing = meshConfig("first", { enablePermissiveTrafficPolicyMode: false });
  const events = new PassThrough();
  const api = {
    call: async (_, path) => ({
      metadata: { resourceVersion: "1" },
      items: path.includes("meshconfigs") ? [enforcing] : [],
    }),
    open: async (_, path) => (path.includes("meshconfigs") ? events : new PassThrough()),
  };
  const lines = [];
  const log = createLogger("test", (line) => lines.push(line));
  const store = await openKubernetesStore({ api, controlPlaneNamespace: "osm-system", meshName: "osm", log });
  onTestFinished(() => store.close());
  const seen = [];
  store.subscribe(MeshConfig, () => seen.push(meshSettings(store).traffic));
  const send = (type, object) => events.write(`${JSON.stringify({ type, object })}\n`);

  send("DELETED", enforcing);
  send("ADDED", meshConfig("invalid", { enableEgress: "maybe" }));
  send("ADDED", meshConfig("second", { enablePermissiveTrafficPolicyMode: false, enableEgress: false }));
  await vi.waitFor(() => expect(seen.at(-1)).toMatchObject({ enableEgress: false }), 30_000);
  expect(seen.filter((traffic) => traffic.enablePermissiveTrafficPolicyMode)).toEqual([]);
  expect(lines.join()).toContain("its last settings stay in force");
});
