// usage: measure.ts FIGURES.json   Runs on the cluster's node. POSTERN_BENCH_NAMESPACES and _ROUNDS make it smaller.
import { writeFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { CONTROL_PLANE, get, kubectl, postern, until, upgrade } from "../../cluster/testing/commands.ts";
import { readyPods } from "../../cluster/testing/pods.ts";
import { processOf } from "../../cluster/testing/processes.ts";
import { describe, type Figure, figure, quantile } from "../figures.ts";
import { cpuMicros, rssMb } from "../processes.ts";
import { addServiceAddresses, grant, limitConnections, moveEndpoints, populate, type Service } from "./population.ts";
import { Fleet, SimulatedSidecar } from "./simulated-sidecar.ts";

const NAMESPACES = Number(process.env.POSTERN_BENCH_NAMESPACES ?? 10);
const ROUNDS = Number(process.env.POSTERN_BENCH_ROUNDS ?? 5);
const WINDOWS = 5;
const WINDOW_MS = 6000;
const CHANGES_PER_SECOND = 10;

await addServiceAddresses();
await upgrade({ osm: { osmController: { replicaCount: 1 }, enablePermissiveTrafficPolicy: false } });
const [pod] = await readyPods(CONTROL_PLANE, "osm-controller");
const controllerPid = () => processOf("controller", pod!.name);
// It would drop the made-up pods from their slices, and take the CPU that is being measured.
process.kill(processOf("kube-controller-manager"), "SIGSTOP");

const fleet = new Fleet(pod!.ip, atob((await get("secret", "osm-ca-bundle", "-n", CONTROL_PLANE)).data["ca.crt"]));
const services: Service[] = [];
const sidecarsOf = new Map<Service, SimulatedSidecar[]>();
const everyone = () => [...sidecarsOf.values()].flat();
const figures: Figure[] = [];
let changes = 0;

function record(...args: Parameters<typeof figure>): Figure {
  figures.push(figure(...args));
  console.error(describe(figures.at(-1)!));
  return figures.at(-1)!;
}

async function repeat<T>(measure: () => Promise<T>, rounds = ROUNDS): Promise<T[]> {
  const results: T[] = [];
  for (let round = 0; round < rounds; round++) results.push(await measure());
  return results;
}

/** Seconds from `started` until the last sidecar had its configuration. */
async function untilJoined(started: number): Promise<number> {
  const joined = ({ configuredAt = 0, keyring }: SimulatedSidecar) => configuredAt > started && keyring.current("mesh");
  await until("every sidecar to join", () => everyone().every(joined), 300_000);
  return (Math.max(...everyone().map(({ configuredAt }) => configuredAt!)) - started) / 1000;
}

async function growTo(namespaces: number): Promise<void> {
  for (let index = new Set(services.map(({ namespace }) => namespace)).size; index < namespaces; index++) {
    services.push(...(await populate(index)));
  }
  for (const service of services.filter((one) => !sidecarsOf.has(one))) {
    sidecarsOf.set(
      service,
      service.tokens.map((token) => new SimulatedSidecar(fleet, token)),
    );
  }
  await untilJoined(0);
}

/** Milliseconds from the request to the API server until each of these has acknowledged its text. */
async function timeChange(expectations: [SimulatedSidecar[], string][], change: () => Promise<void>): Promise<number> {
  const { promise, resolve } = Promise.withResolvers<void>();
  let left = expectations.flatMap(([sidecars]) => sidecars).length;
  const acknowledged = () => --left === 0 && resolve();
  for (const [sidecars, text] of expectations) for (const sidecar of sidecars) sidecar.expect(text, acknowledged);
  const started = performance.now();
  await change();
  await Promise.race([promise, sleep(60_000, undefined, { ref: false })]);
  if (left > 0) throw new Error(`${left} sidecars never acknowledged ${expectations[0]![1]}`);
  return performance.now() - started;
}

function changeEndpoints(permissive: boolean): Promise<number> {
  const service = services[++changes % services.length]!;
  const port = 20_000 + changes;
  const callers = permissive ? everyone() : service.callers.flatMap((caller) => sidecarsOf.get(caller)!);
  return timeChange([[callers, `"targetPort":${port}`]], () => moveEndpoints(service, port));
}

let policies = 0;
function changePolicy(permissive: boolean): Promise<number> {
  const n = ++policies;
  const service = services[n % services.length]!;
  if (permissive)
    return timeChange([[everyone(), `"maxConnections":${70_000 + n}`]], () => limitConnections(service, 70_000 + n));
  const stranger = service.callers.at(-1)!.callers[0]!;
  const name = `extra-${n}`;
  return timeChange(
    [
      [sidecarsOf.get(stranger)!, `"${service.namespace}/${service.name}:80"`],
      [sidecarsOf.get(service)!, `/${name}"`],
    ],
    () => grant(name, service, [stranger]),
  );
}

/** Ten changes of endpoints a second, and one of policy every two. */
async function steadyWindow(permissive: boolean) {
  const pid = controllerPid();
  const [started, cpuBefore] = [performance.now(), cpuMicros(pid)];
  const timings: Promise<number>[] = [];
  for (let n = 1; n <= (WINDOW_MS / 1000) * CHANGES_PER_SECOND; n++) {
    timings.push(changeEndpoints(permissive));
    if (n % (2 * CHANGES_PER_SECOND) === 0) timings.push(changePolicy(permissive));
    await sleep(Math.max(0, started + (n * 1000) / CHANGES_PER_SECOND - performance.now()));
  }
  const cores = (cpuMicros(pid) - cpuBefore) / 1000 / (performance.now() - started);
  return { cores, rss: rssMb(pid), p99: quantile(await Promise.all(timings), 0.99) };
}

function restart(): Promise<number> {
  const started = performance.now();
  process.kill(controllerPid(), "SIGKILL");
  return untilJoined(started);
}

async function rotate(): Promise<number> {
  await readyPods(CONTROL_PLANE, "osm-controller");
  const before = everyone()[0]!.keyring.trust!.signer.id;
  const started = performance.now();
  const { code, stderr } = await postern(["rotate", "--delete"]);
  if (code !== 0) throw new Error(stderr);
  if (everyone().some(({ keyring }) => keyring.trust!.has(before) || keyring.current("mesh")!.self.rootId === before)) {
    throw new Error("the rotation ended before every sidecar had left the old root");
  }
  return (performance.now() - started) / 1000;
}

async function measure(permissive: boolean): Promise<Figure[]> {
  const name = (what: string) => `${everyone().length}${permissive ? ", permissive" : ""}: ${what}`;
  await steadyWindow(permissive);
  const windows = await repeat(() => steadyWindow(permissive), WINDOWS);
  record(
    name("steady CPU"),
    "cores",
    windows.map(({ cores }) => cores),
    { atMost: 0.25 },
  );
  record(
    name("change, p99"),
    "ms",
    windows.map(({ p99 }) => p99),
    { atMost: 1000 },
  );
  const results = [
    record(
      name("memory"),
      "MB",
      windows.map(({ rss }) => rss),
      { atMost: 500 },
    ),
    record(name("rotation"), "s", await repeat(rotate), { atMost: 60 }),
    record(name("reconnection"), "s", await repeat(restart), { atMost: 30 }),
  ];
  // The kubelet sees a restarted container as ready a little later.
  await sleep(5000);
  await readyPods(CONTROL_PLANE, "osm-controller");
  return results;
}

await growTo(1);
const small = await measure(false);
await growTo(NAMESPACES);
for (const [index, large] of (await measure(false)).entries()) {
  const what = large.name.split(": ")[1];
  record(`growth of ${what}`, "×", [large.median / small[index]!.median], { atMost: NAMESPACES });
}
const permissive = JSON.stringify({ spec: { traffic: { enablePermissiveTrafficPolicyMode: true } } });
await timeChange([[everyone(), '"mode":"permissive"']], async () => {
  await kubectl(["patch", "meshconfig", "osm-mesh-config", "-n", CONTROL_PLANE, "--type=merge", "-p", permissive]);
});
await measure(true);

writeFileSync(process.argv[2]!, JSON.stringify(figures));
process.exit(0);
