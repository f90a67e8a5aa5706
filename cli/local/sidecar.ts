// One Workload's sidecar process, started again whenever it dies.
import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { open, rm } from "node:fs/promises";
import { type AddressInfo, createServer } from "node:net";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import type { MeshWorkload } from "../../controller/store/workloads.ts";
import { parseSwitch, WORKLOAD_API_ANNOTATION } from "../../shared/api/labels.ts";
import { writeFileAtomically } from "../../shared/atomic-file.ts";
import { type Logger, messageOf } from "../../shared/log.ts";
import { BOOTSTRAP_VARIABLE, SIDECAR_NODE_FLAGS, type SidecarBootstrap } from "../../shared/protocol/bootstrap.ts";

const SIDECAR_MAIN = fileURLToPath(new URL("../../sidecar/main.js", import.meta.url));

const FIRST_BACKOFF_MS = 100;
const MAX_BACKOFF_MS = 5000;
/** One that ran this long was healthy, so its death starts the back-off afresh. */
const HEALTHY_MS = 10_000;

export interface SidecarContext extends Pick<SidecarBootstrap, "controller" | "trustFile"> {
  /** An absolute path. */
  state: string;
  log: Logger;
  issueToken(workload: MeshWorkload): string;
  /** A process has started or ended. */
  onChange(): void;
}

/** What a running process cannot take in. Everything else reaches it over its stream. */
export function launchSettings({ uid, local, annotations }: MeshWorkload): string {
  return [uid, local?.adminPort, parseSwitch(annotations[WORKLOAD_API_ANNOTATION]) === true].join();
}

export class LocalSidecar {
  readonly workload: MeshWorkload;
  /** Resolves when it has been stopped and its process is gone. */
  readonly ended: Promise<void>;
  adminPort: number | undefined;
  readonly #context: SidecarContext;
  readonly #stopping = new AbortController();
  #child: ChildProcess | undefined;
  #hasToken = false;

  /** `after` is the end of the sidecar that this one replaces, whose ports it may need. */
  constructor(workload: MeshWorkload, context: SidecarContext, after?: Promise<void>) {
    this.workload = workload;
    this.adminPort = workload.local?.adminPort;
    this.#context = context;
    this.ended = this.#supervise(after);
  }

  get pid(): number | undefined {
    return this.#child?.pid;
  }

  /** Lets it drain, and kills it if that takes longer than `graceMs`. */
  stop(graceMs: number): void {
    this.#stopping.abort();
    this.#child?.kill("SIGTERM");
    const timer = setTimeout(() => this.#child?.kill("SIGKILL"), graceMs);
    void this.ended.then(() => clearTimeout(timer));
  }

  async #supervise(after: Promise<void> | undefined): Promise<void> {
    await after;
    const { signal } = this.#stopping;
    let backoffMs = FIRST_BACKOFF_MS;
    let lastCause = "";
    while (!signal.aborted) {
      const startedAt = performance.now();
      const cause = await this.#run().catch((error) => `cannot start: ${messageOf(error)}`);
      if (performance.now() - startedAt > HEALTHY_MS) backoffMs = FIRST_BACKOFF_MS;
      await sleep(backoffMs, undefined, { signal }).catch(() => {});
      // Ctrl-C reaches the sidecars too, and one may be gone before this process has seen the signal.
      if (signal.aborted) break;
      if (cause !== lastCause || !cause.startsWith("cannot start")) {
        this.#context.log.error(`the sidecar of ${this.workload.key} ${cause}; it will be restarted`, {
          code: "SIDECAR_DOWN",
        });
      }
      lastCause = cause;
      backoffMs = Math.min(2 * backoffMs, MAX_BACKOFF_MS);
    }
    await rm(this.#file("run", "token"), { force: true }).catch(() => {});
  }

  /** Resolves to how the process ended. */
  async #run(): Promise<string> {
    const { controller, trustFile, state, issueToken, onChange } = this.#context;
    const { workload } = this;
    this.adminPort = await freeAdminPort(workload.local?.adminPort);
    const bootstrap: SidecarBootstrap = {
      controller,
      trustFile,
      tokenFile: this.#file("run", "token"),
      admin: { host: "127.0.0.1", port: this.adminPort },
      workloadApiSocket: parseSwitch(workload.annotations[WORKLOAD_API_ANNOTATION])
        ? this.#file("run", "sock")
        : undefined,
    };
    // Only when it is missing, so that a sidecar can be restarted on a full disk.
    if (!this.#hasToken || !existsSync(bootstrap.tokenFile)) {
      await writeFileAtomically(bootstrap.tokenFile, issueToken(workload));
      this.#hasToken = true;
    }
    await using output = await open(this.#file("log", "log"), "a", 0o600);
    if (this.#stopping.signal.aborted) return "was stopped";

    // The channel closes when this process dies, however it dies, and the sidecar then drains and exits.
    const child = spawn(process.execPath, [...SIDECAR_NODE_FLAGS, SIDECAR_MAIN], {
      stdio: ["ignore", output.fd, "pipe", "ipc"],
      env: { ...process.env, [BOOTSTRAP_VARIABLE]: JSON.stringify(bootstrap), POSTERN_STATE_DIR: state },
    });
    this.#child = child;
    onChange();
    try {
      if (child.stderr) createInterface({ input: child.stderr }).on("line", (line) => this.#relay(line));
      const [code, signal] = await once(child, "close");
      return signal ? `was killed by ${signal}` : `exited with status ${code}`;
    } finally {
      this.#child = undefined;
      onChange();
    }
  }

  /** All sidecars share one standard error, so each line says whose it is. */
  #relay(line: string): void {
    const { key } = this.workload;
    process.stderr.write(/^\{".*\}$/.test(line) ? `${line.slice(0, -1)},"proxy":"${key}"}\n` : `${key}: ${line}\n`);
  }

  #file(folder: "run" | "log", extension: string): string {
    return join(this.#context.state, folder, `${this.workload.namespace}.${this.workload.pod}.${extension}`);
  }
}

async function freeAdminPort(wanted: number | undefined): Promise<number> {
  const server = createServer();
  try {
    await once(server.listen(wanted ?? 0, "127.0.0.1"), "listening");
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== "EADDRINUSE") throw error;
    throw new Error(`port ${wanted} is already in use; stop what holds it, or change spec.adminPort`);
  }
  const { port } = server.address() as AddressInfo;
  server.close();
  return port;
}
