// usage: controller-process.ts DIR PORT
// A controller on a folder. Unlike `postern local` it starts no sidecars, so they outlive it, as they do in a cluster.
// It leaves their tokens and trust file in DIR.
import { renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { startController } from "../../../controller/controller.ts";
import { openFolderStore } from "../../../controller/store/folder/index.ts";
import { listWorkloads } from "../../../controller/store/workloads.ts";
import { createLogger } from "../../../shared/log.ts";

const [dir, port] = process.argv.slice(2) as [string, string];
process.on("disconnect", () => process.exit());

function publish(file: string, text: string): void {
  writeFileSync(join(dir, ".publishing"), text);
  renameSync(join(dir, ".publishing"), join(dir, file));
}

const log = createLogger("controller", (line) => process.stderr.write(line));
const store = await openFolderStore({ dir, log, run: true });
for (const workload of listWorkloads(store)) publish(`${workload.pod}.token`, store.issueToken(workload));
const controller = await startController({
  store,
  log,
  replica: "local",
  proxies: { host: "127.0.0.1", port: Number(port), serverName: "osm-controller.osm-system.svc" },
  http: { host: "127.0.0.1", port: 0 },
  publishers: [{ name: "trust file", settleMs: 0, publish: async (trust) => publish("roots.pem", trust.trustFile) }],
});
publish("roots.pem", controller.roots.trust().trustFile);
