// What a sidecar costs at rest: memory, memory for each open connection, and the time to start.
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { connect, type Socket } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { type Benchmark, type Figure, figure } from "../figures.ts";
import { rssMb, Sandbox, until } from "../processes.ts";
import { ROUNDS } from "./cpu.ts";
import { startEnvoy } from "./envoy.ts";
import { startNginx, wrk } from "./load.ts";
import type { Pair } from "./pair.ts";
import { adminGet, type PosternPair, pidAt, startPostern } from "./postern.ts";

/** A TCP connection takes two descriptors in each sidecar, and many machines allow a process 20,000. */
const IDLE_CONNECTIONS = { http1: 10_000, tcp: 9_000 };
const SETTLE_MS = 3000;

export const footprintBenchmarks: Benchmark[] = [
  { id: "idle", title: "At rest, and from process start to ready", run: atRest },
  { id: "connections", title: "Memory for each idle connection, after one request", run: idleConnections },
];

async function atRest(): Promise<Figure[]> {
  await using sandbox = new Sandbox();
  const options = { protocol: "http1", accessLog: true, rules: 0, appPort: await startNginx(sandbox, false) } as const;
  const postern = await startPostern(sandbox, options);
  const envoy = await startEnvoy(sandbox, options);
  for (const { port } of [postern, envoy]) await (await fetch(`http://127.0.0.1:${port}/files/1k`)).arrayBuffer();
  for (const port of postern.adminPorts) await (await adminGet(port, "/stats/prometheus")).text();
  await sleep(SETTLE_MS);
  const memory = [
    figure("RSS after a request and a scrape, Postern", "MB", postern.pids.map(rssMb), { atMost: 75 }),
    figure("RSS after a request, Envoy", "MB", envoy.pids.map(rssMb)),
  ];
  const starts: number[] = [];
  for (let round = 0; round < ROUNDS; round++) starts.push(await restart(postern));
  return [...memory, figure("Process start to ready", "ms", starts, { atMost: 500 })];
}

/** Measured from the kernel's record of the new process's start, to the nearest 10 ms. */
async function restart({ adminPorts: [admin] }: PosternPair): Promise<number> {
  const old = await pidAt(admin!);
  process.kill(old, "SIGKILL");
  await until("a restart", async () => (await adminGet(admin!, "/ready")).ok && (await pidAt(admin!)) !== old, 5);
  const uptimeMs = Number.parseFloat(readFileSync("/proc/uptime", "utf8")) * 1000;
  const stat = readFileSync(`/proc/${await pidAt(admin!)}/stat`, "utf8");
  return uptimeMs - Number(stat.split(") ")[1]!.split(" ")[19]) * 10;
}

/** Over TCP each is a connection of its own all the way, with its own TLS state: the dearest case. */
async function idleConnections(): Promise<Figure[]> {
  const figures: Figure[] = [];
  for (const protocol of ["http1", "tcp"] as const) {
    const each: number[] = [];
    for (let round = 0; round < ROUNDS; round++) {
      await using sandbox = new Sandbox();
      const options = { protocol, accessLog: false, rules: 0, appPort: await startNginx(sandbox, false) };
      each.push(await kilobytesEach(await startPostern(sandbox, options), IDLE_CONNECTIONS[protocol]));
    }
    const name = protocol === "tcp" ? "TCP" : "HTTP/1.1";
    figures.push(figure(`${IDLE_CONNECTIONS[protocol]} over ${name}, the dearer sidecar`, "KB", each, { atMost: 12 }));
  }
  return figures;
}

async function kilobytesEach({ port, pids }: Pair, count: number): Promise<number> {
  await wrk("1k", 32, "-H", "Connection: close")(port, 2);
  await sleep(SETTLE_MS);
  const before = pids.map(rssMb);
  const sockets: Socket[] = [];
  const open = async (): Promise<void> => {
    while (sockets.length < count) {
      const socket = connect(port, "127.0.0.1");
      sockets.push(socket);
      socket.write("HEAD /files/1k HTTP/1.1\r\nHost: bench\r\n\r\n");
      await once(socket, "data");
    }
  };
  await Promise.all(Array.from({ length: 16 }, open));
  await sleep(SETTLE_MS);
  if (sockets.some((socket) => socket.readableEnded)) throw new Error("an idle connection was closed");
  const grown = Math.max(...pids.map((pid, index) => rssMb(pid) - before[index]!));
  for (const socket of sockets) socket.destroy();
  return (grown * 1024) / count;
}
