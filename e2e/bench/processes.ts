// Starts the programs under test, and reads what they cost from the kernel.
import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, openSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { connect } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

/** A folder and the processes that run in it, which end together. */
export class Sandbox {
  readonly dir = mkdtempSync(join(tmpdir(), "postern-bench-"));
  readonly #children: ChildProcess[] = [];
  readonly #signalAll = (): void => {
    for (const child of this.#children) child.kill();
  };

  constructor() {
    process.once("exit", this.#signalAll);
  }

  /** Its output goes to `<name>.log`. */
  start(name: string, program: string, args: string[]): number {
    const output = openSync(join(this.dir, `${name}.log`), "a");
    const child = spawn(program, args, { cwd: this.dir, stdio: ["ignore", output, output] });
    this.#children.push(child);
    return child.pid!;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const running = this.#children.filter((child) => child.exitCode === null && child.signalCode === null);
    this.#signalAll();
    await Promise.all(running.map((child) => once(child, "exit")));
    process.off("exit", this.#signalAll);
    rmSync(this.dir, { recursive: true });
  }
}

/** Below the ephemeral range, which the load's own connections fill. */
let nextPort = 21_000;

export async function freePort(): Promise<number> {
  for (;;) {
    const port = nextPort++;
    if (!(await isListening(port))) return port;
  }
}

export async function until(what: string, check: () => Promise<boolean>, pollMs = 20): Promise<void> {
  const deadline = performance.now() + 60_000;
  while (!(await check().catch(() => false))) {
    if (performance.now() > deadline) throw new Error(`gave up waiting for ${what}`);
    await sleep(pollMs);
  }
}

export function isListening(port: number): Promise<boolean> {
  return new Promise((resolve) => {
    const socket = connect(port, "127.0.0.1", () => resolve(Boolean(socket.destroy())));
    socket.on("error", () => resolve(false));
  });
}

/** User and system time of all threads, those that collect garbage and compile included. */
export function cpuMicros(pid: number): number {
  const fields = readFileSync(`/proc/${pid}/stat`, "utf8").split(") ")[1]!.split(" ");
  return (Number(fields[11]) + Number(fields[12])) * 10_000;
}

export function rssMb(pid: number): number {
  return Number(/VmRSS:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, "utf8"))![1]) / 1024;
}

export function openFiles(pid: number): number {
  return readdirSync(`/proc/${pid}/fd`).length;
}
