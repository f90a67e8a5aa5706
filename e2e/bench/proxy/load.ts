// The two ends of every scenario: nginx as the app, and wrk or h2load as its client.
import { execFile } from "node:child_process";
import { chmodSync, mkdirSync, readFileSync, rmSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { peer } from "../../peers/path.ts";
import { freePort, isListening, type Sandbox, until } from "../processes.ts";

const run = promisify(execFile);

/** Serves /files/1k, /files/1m and /files/1g. */
export async function startNginx(sandbox: Sandbox, http2: boolean): Promise<number> {
  const port = await freePort();
  chmodSync(sandbox.dir, 0o755);
  mkdirSync(join(sandbox.dir, "files"));
  for (const [name, size] of Object.entries({ "1k": 2 ** 10, "1m": 2 ** 20, "1g": 2 ** 30 })) {
    writeFileSync(join(sandbox.dir, "files", name), "");
    truncateSync(join(sandbox.dir, "files", name), size);
  }
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((kind) => `${kind}_temp_path tmp;`);
  writeFileSync(
    join(sandbox.dir, "nginx.conf"),
    `daemon off; pid nginx.pid; worker_rlimit_nofile 40000; events { worker_connections 16000; }
     http { access_log off; open_file_cache max=8; keepalive_requests 1000000000; ${temporary.join(" ")}
            server { listen 127.0.0.1:${port} backlog=4096 ${http2 ? "http2" : ""}; root .; } }`,
  );
  sandbox.start("nginx", peer("nginx"), ["-p", sandbox.dir, "-c", "nginx.conf", "-e", "stderr"]);
  await until("nginx", () => isListening(port));
  return port;
}

/** Runs for some seconds against a port, and returns how many requests were answered. Any failure is an error. */
export type Load = (port: number, seconds: number) => Promise<number>;

export function wrk(file: string, connections: number, ...flags: string[]): Load {
  return async (port, seconds) => {
    const args = ["-t1", `-c${connections}`, `-d${seconds}s`, ...flags, `http://127.0.0.1:${port}/files/${file}`];
    const { stdout } = await run(peer("wrk"), args);
    if (/Non-2xx|Socket errors/.test(stdout)) throw new Error(`some requests failed:\n${stdout}`);
    return Number(/(\d+) requests in/.exec(stdout)![1]);
  };
}

export function h2load(...flags: string[]): Load {
  return async (port, seconds) => {
    const { stdout } = await run(peer("h2load"), [`-D${seconds}`, ...flags, `http://127.0.0.1:${port}/files/1k`]);
    const succeeded = /(\d+) succeeded, 0 failed, 0 errored/.exec(stdout);
    if (!succeeded) throw new Error(`some requests failed:\n${stdout}`);
    return Number(succeeded[1]);
  };
}

/** Each request's time in microseconds, at 1,000 a second: one a millisecond, on one connection. */
export async function latencies(sandbox: Sandbox, port: number, seconds: number): Promise<number[]> {
  const log = join(sandbox.dir, "latency.tsv");
  rmSync(log, { force: true });
  await h2load("--h1", "-c1", "--rps=1000", `--log-file=${log}`)(port, seconds);
  const rows = readFileSync(log, "utf8").trim().split("\n");
  return rows.map((row) => Number(row.split("\t")[2]));
}
