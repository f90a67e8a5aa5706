// Whether memory and open files stay flat: under long load with churn, and behind a slow reader.
import { once } from "node:events";
import { get, type IncomingMessage } from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import { type Benchmark, type Figure, figure, quantile } from "../figures.ts";
import { freePort, openFiles, rssMb, Sandbox } from "../processes.ts";
import { h2load, startNginx } from "./load.ts";
import { manifest, meshConfig, startPostern, telemetry } from "./postern.ts";

const SOAK_MINUTES = 10;
const CHURN_MS = 4000;
const READER_MB_PER_SECOND = 40;

export const enduranceBenchmarks: Benchmark[] = [
  { id: "slow-reader", title: "A 1 GB body read at 40 MB/s", run: slowReader },
  { id: "soak", title: "Ten minutes at 4,000 requests/s, with renewals and endpoints churning", run: soak },
];

interface Sample {
  rss: number;
  files: number;
}

/** Samples both sidecars each second while something runs, and compares the last quarter with the second. */
async function drift(pids: number[], work: () => Promise<unknown>): Promise<Figure[]> {
  const samples: Sample[][] = pids.map(() => []);
  const sampler = setInterval(() => {
    for (const [index, pid] of pids.entries()) samples[index]!.push({ rss: rssMb(pid), files: openFiles(pid) });
  }, 1000);
  await work().finally(() => clearInterval(sampler));
  const growth = (part: keyof Sample): number[] => {
    const grown = samples.map((series) => {
      const values = series.map((sample) => sample[part]);
      const quarter = (which: number): number =>
        quantile(values.slice((values.length * which) / 4, (values.length * (which + 1)) / 4), 0.5);
      return quarter(3) - quarter(1);
    });
    return [Math.max(...grown)];
  };
  return [
    figure("Growth of RSS", "MB", growth("rss"), { atMost: 3 }),
    figure("Growth of open files", "", growth("files"), { atMost: 16 }),
    figure("Highest RSS", "MB", [Math.max(...samples.flat().map(({ rss }) => rss))], { atMost: 95 }),
  ];
}

async function slowReader(): Promise<Figure[]> {
  await using sandbox = new Sandbox();
  const appPort = await startNginx(sandbox, false);
  const { port, pids } = await startPostern(sandbox, { protocol: "http1", accessLog: false, rules: 0, appPort });
  return await drift(pids, async () => {
    const request = get(`http://127.0.0.1:${port}/files/1g`, { agent: false });
    const [response] = (await once(request, "response")) as [IncomingMessage];
    const startedAt = performance.now();
    let received = 0;
    for await (const bytes of response) {
      received += bytes.length;
      const aheadMs = received / (READER_MB_PER_SECOND * 1000) - (performance.now() - startedAt);
      if (aheadMs > 20) await sleep(aheadMs);
    }
    if (received !== 2 ** 30) throw new Error(`only ${received} bytes came`);
  });
}

async function soak(): Promise<Figure[]> {
  await using sandbox = new Sandbox();
  const appPort = await startNginx(sandbox, false);
  const steady = [
    meshConfig({ certificate: { serviceCertValidityDuration: "10s" } }),
    telemetry({ filter: { sampleRate: 0.1 } }),
  ];
  const { port, pids, apply } = await startPostern(
    sandbox,
    { protocol: "http1", accessLog: true, rules: 0, appPort },
    steady,
  );
  let pods = 0;
  const churn = setInterval(async () => {
    const inbound = [{ listen: await freePort(), targetPort: appPort }];
    const pod = manifest("postern.mesh/v1alpha1", "Workload", `api-${pods++}`, { serviceAccount: "api", inbound });
    apply([...steady, { ...pod, metadata: { ...pod.metadata, labels: { app: "api" } } }]);
  }, CHURN_MS);
  const load = h2load("--h1", "-c32", "--rps=125");
  return await drift(pids, () => load(port, SOAK_MINUTES * 60)).finally(() => clearInterval(churn));
}
