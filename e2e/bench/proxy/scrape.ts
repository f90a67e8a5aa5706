// What scrapes add to a request's time, when the caller's sidecar is at its caps on destinations and on clusters.
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { BOOTSTRAP_VARIABLE, SIDECAR_NODE_FLAGS, type SidecarBootstrap } from "../../../shared/protocol/bootstrap.ts";
import { MAX_CLUSTERS } from "../../../sidecar/telemetry/metrics/clusters.ts";
import { MAX_DESTINATIONS } from "../../../sidecar/telemetry/metrics/requests.ts";
import { call } from "../../local/testing/http.ts";
import { ControlPlane, type Replica, SERVER_NAME } from "../../local/testing/in-process.ts";
import { type Manifest, resource, service } from "../../local/testing/manifests.ts";
import { type Benchmark, type Figure, figure, quantile } from "../figures.ts";
import { freePort, Sandbox, until } from "../processes.ts";
import { ROUNDS } from "./cpu.ts";
import { latencies, startNginx, wrk } from "./load.ts";
import { adminGet } from "./postern.ts";

const SIDECAR = join(import.meta.dirname, "../../../dist/sidecar/main.js");
const ROUND_SECONDS = 3;

export const scrapeBenchmark: Benchmark = {
  id: "scrape",
  title: "A scrape each second at the series caps, at 1,000 requests/s",
  run,
};

async function run(): Promise<Figure[]> {
  await using sandbox = new Sandbox();
  const listeners: number[] = [];
  while (listeners.length < MAX_CLUSTERS) listeners.push(await freePort());
  await using plane = new ControlPlane(manifests(listeners, await freePort(), await startNginx(sandbox, false)));
  const replica = await plane.replica();
  await startSidecar(sandbox, replica, "api-0");
  const admin = await startSidecar(sandbox, replica, "web");
  const scrape = async (): Promise<string> => (await call(admin, { path: "/stats/prometheus" })).body;

  for (const port of listeners) await call(port, { path: "/files/1k" });
  const text = await scrape();
  const count = (pattern: RegExp): number => text.match(pattern)?.length ?? 0;
  const pods = count(/^osm_request_total\{.*response_code="200"/gm);
  const clusters = count(/^envoy_cluster_upstream_rq_total\{/gm);
  if (pods < MAX_DESTINATIONS || clusters < MAX_CLUSTERS) {
    throw new Error(`the caps were not reached: ${pods} pods and ${clusters} clusters`);
  }

  const port = listeners[0]!;
  await wrk("1k", 4)(port, 2);
  const rounds = { added: [] as number[], longest: [] as number[], scrapes: [] as number[] };
  const scrapeEachSecond = async (): Promise<void> => {
    for (let second = 0; second < ROUND_SECONDS; second++) {
      await sleep(250);
      const [rest, started] = [sleep(750), performance.now()];
      await scrape();
      rounds.scrapes.push(performance.now() - started);
      await rest;
    }
  };
  for (let round = 0; round < ROUNDS; round++) {
    const quiet = await latencies(sandbox, port, ROUND_SECONDS);
    const [scraped] = await Promise.all([latencies(sandbox, port, ROUND_SECONDS), scrapeEachSecond()]);
    rounds.added.push((quantile(scraped, 0.99) - quantile(quiet, 0.99)) / 1000);
    rounds.longest.push(quantile(scraped, 1) / 1000);
  }
  return [
    figure("Added to p99", "ms", rounds.added, { atMost: 5 }),
    figure("Longest request", "ms", rounds.longest, { atMost: 50 }),
    figure("One scrape", "ms", rounds.scrapes),
    figure("Samples", "", [count(/^\w/gm)]),
  ];
}

/** `postern local` would start a sidecar for each pod. Here they share one account, and the first answers for all. */
function manifests(listeners: number[], meshPort: number, appPort: number): Manifest[] {
  const pods = Array.from({ length: MAX_DESTINATIONS }, (_, index) => {
    const name = `api-${index}`;
    const spec = { serviceAccount: "api", inbound: [{ listen: meshPort, targetPort: appPort }] };
    return { ...resource("Workload", name, spec), metadata: { name, namespace: "shop", labels: { app: name } } };
  });
  const ports = [{ port: 80, targetPort: appPort, appProtocol: "http" }];
  return [
    ...pods,
    ...listeners.map((_, index) => service(`api-${index}`, ports, { selector: { app: `api-${index % pods.length}` } })),
    resource("Workload", "web", {
      outbound: listeners.map((listen, index) => ({ listen, service: `api-${index}`, port: 80 })),
    }),
    resource("Telemetry", "logs", { accessLog: { disabled: true } }),
  ];
}

/** Resolves to its admin port, once it is ready. */
async function startSidecar(sandbox: Sandbox, replica: Replica, name: string): Promise<number> {
  const bootstrap: SidecarBootstrap = {
    controller: { host: "127.0.0.1", port: replica.port, serverName: SERVER_NAME },
    admin: { host: "127.0.0.1", port: await freePort() },
    tokenFile: join(sandbox.dir, `${name}.token`),
    trustFile: join(sandbox.dir, `${name}.pem`),
  };
  writeFileSync(bootstrap.tokenFile, replica.tokenFor(name));
  writeFileSync(bootstrap.trustFile, replica.controller.roots.trust().trustFile);
  const variable = `${BOOTSTRAP_VARIABLE}=${JSON.stringify(bootstrap)}`;
  sandbox.start(name, "env", [variable, process.execPath, ...SIDECAR_NODE_FLAGS, SIDECAR]);
  await until(name, async () => (await adminGet(bootstrap.admin.port, "/ready")).ok);
  return bootstrap.admin.port;
}
