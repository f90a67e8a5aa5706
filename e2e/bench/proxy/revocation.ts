// How soon a revoked workload's open connection is cut.
import { execFile } from "node:child_process";
import { once } from "node:events";
import { connect } from "node:net";
import { join } from "node:path";
import { promisify } from "node:util";
import { type Benchmark, type Figure, figure } from "../figures.ts";
import { Sandbox } from "../processes.ts";
import { ROUNDS } from "./cpu.ts";
import { startNginx } from "./load.ts";
import { LAUNCHER, startPostern } from "./postern.ts";

export const revocationBenchmark: Benchmark = { id: "revocation", title: "Revocation, on a local mesh", run };

async function run(): Promise<Figure[]> {
  const times: number[] = [];
  for (let round = 0; round < ROUNDS; round++) times.push(await timeOne());
  return [figure("From starting the command to the cut", "ms", times, { atMost: 2000 })];
}

async function timeOne(): Promise<number> {
  await using sandbox = new Sandbox();
  const appPort = await startNginx(sandbox, false);
  const { port } = await startPostern(sandbox, { protocol: "tcp", accessLog: false, rules: 0, appPort });
  const socket = connect(port, "127.0.0.1");
  socket.write("HEAD /files/1k HTTP/1.1\r\nHost: bench\r\n\r\n");
  await once(socket, "data");
  const startedAt = performance.now();
  const cut = once(socket, "error").then(() => performance.now() - startedAt);
  const args = [LAUNCHER, "revoke", "--pod", "bench/web", "--local", join(sandbox.dir, "mesh")];
  await promisify(execFile)(process.execPath, args);
  return await cut;
}
