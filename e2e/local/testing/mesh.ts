// A real `postern local` process on a temporary folder. It runs what `make build` left in dist/.
import { type ChildProcess, execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdirSync, mkdtempSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { isDeepStrictEqual } from "node:util";
import { stringify } from "yaml";
import { ConfigCompiler } from "../../../controller/config/compiler.ts";
import { type FolderStore, openFolderStore } from "../../../controller/store/folder/index.ts";
import { type RunFile, readRunFile } from "../../../controller/store/folder/run-file.ts";
import { listWorkloads } from "../../../controller/store/workloads.ts";
import { watchTelemetry } from "../../../controller/telemetry/index.ts";
import { createLogger } from "../../../shared/log.ts";
import type { ProxyConfig } from "../../../shared/protocol/config.ts";
import { type Answer, call } from "./http.ts";
import type { Manifest, TestWorkload } from "./manifests.ts";
import { Metrics } from "./metrics.ts";
import { GiveUp, waitFor } from "./wait.ts";

const POSTERN = fileURLToPath(new URL("../../../bin/postern", import.meta.url));
const silent = createLogger("test", () => {});

/** Manifests, or a file's exact content. */
export type Content = (Manifest | TestWorkload)[] | string | Uint8Array;
/** A Workload, or its `<namespace>/<name>`. */
export type Proxy = TestWorkload | string;

export interface CommandResult {
  status: number;
  stdout: string;
  stderr: string;
}

/** Runs the CLI to its end. */
export function postern(args: string[], env: NodeJS.ProcessEnv = {}): Promise<CommandResult> {
  return new Promise((resolve) => {
    execFile(
      process.execPath,
      [POSTERN, ...args],
      { env: { ...process.env, ...env }, timeout: 120_000 },
      (error, stdout, stderr) =>
        resolve({ status: error ? (typeof error.code === "number" ? error.code : -1) : 0, stdout, stderr }),
    );
  });
}

/** Resolves when every sidecar is ready. A plain list goes into `mesh.yaml`. */
export async function startMesh(
  files: Content | Record<string, Content>,
  options: { env?: NodeJS.ProcessEnv } = {},
): Promise<TestMesh> {
  const mesh = new TestMesh(options.env);
  const single = Array.isArray(files) || typeof files === "string" || files instanceof Uint8Array;
  for (const [file, content] of Object.entries(single ? { "mesh.yaml": files } : files)) mesh.write(file, content);
  try {
    await mesh.start();
    return mesh;
  } catch (error) {
    await mesh.close();
    throw error;
  }
}

export class TestMesh {
  readonly dir = mkdtempSync(join(tmpdir(), "postern-"));
  readonly state = join(this.dir, ".postern");
  /** All that the controller and the sidecars have written to standard error. */
  stderr = "";
  readonly #env: NodeJS.ProcessEnv;
  #child: ChildProcess | undefined;
  #exited: Promise<unknown[]> = Promise.resolve([]);

  constructor(env: NodeJS.ProcessEnv = {}) {
    this.#env = env;
  }

  /** Also starts it again after `stop`, with the same state. */
  async start({ wait = true, env: extra }: { wait?: boolean; env?: NodeJS.ProcessEnv } = {}): Promise<void> {
    // With this variable and a channel, the mesh stops if the test's process dies.
    const env = { ...process.env, POSTERN_LAUNCHED: "1", ...this.#env, ...extra };
    this.#child = spawn(process.execPath, [POSTERN, "local", this.dir], {
      env,
      stdio: ["ignore", "ignore", "pipe", "ipc"],
    });
    this.#child.stderr!.setEncoding("utf8").on("data", (text) => {
      this.stderr += text;
    });
    this.#exited = once(this.#child, "exit");
    if (wait) await this.settled();
  }

  /** Resolves to the exit status, or to null when the signal killed it. */
  async stop(signal: NodeJS.Signals = "SIGTERM"): Promise<number | null> {
    this.#child?.kill(signal);
    return (await this.#exited)[0] as number | null;
  }

  /** Ends it without waiting for any drain, and removes its folder. */
  async close(): Promise<void> {
    const stopped = this.stop();
    this.#child?.kill("SIGCONT");
    const sidecars = Object.values(readRunFile(this.state)?.workloads ?? {});
    for (const { pid } of sidecars) {
      try {
        if (pid) process.kill(pid, "SIGKILL");
      } catch {
        // It has gone by itself.
      }
    }
    const hurry = setInterval(() => this.#child?.kill("SIGTERM"), 700);
    await stopped;
    clearInterval(hurry);
    rmSync(this.dir, { recursive: true, force: true, maxRetries: 5 });
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** Writes a file of the folder, and does not wait. */
  write(file: string, content: Content): void {
    const documents =
      Array.isArray(content) && content.map((item) => stringify("manifest" in item ? item.manifest : item));
    const temporary = join(this.dir, ".saving");
    mkdirSync(dirname(join(this.dir, file)), { recursive: true });
    writeFileSync(temporary, documents ? `# ${file}\n${documents.join("---\n")}` : (content as string | Uint8Array));
    renameSync(temporary, join(this.dir, file));
  }

  /** Writes a file, and waits until the sidecars act on it. */
  async apply(file: string, content: Content): Promise<void> {
    this.write(file, content);
    await this.settled();
  }

  async remove(file: string): Promise<void> {
    rmSync(join(this.dir, file));
    await this.settled();
  }

  /** Waits until each sidecar is ready and has the ProxyConfig that the folder gives it. Roots are not waited for. */
  async settled(): Promise<void> {
    let expected = await this.#expectedConfigs();
    await this.waitFor("the sidecars to take in the manifests", async () => {
      for (const [key, config] of expected) {
        const ready = await this.admin(key, "/ready");
        if (ready.status !== 200) throw new Error(`${key}: ${ready.body}`);
        if (isDeepStrictEqual(await this.config(key), config)) continue;
        // The order of policies goes by when the mesh first saw them, which it may only now have recorded.
        expected = await this.#expectedConfigs();
        throw new Error(`${key} has another configuration`);
      }
      return this.run;
    });
  }

  /** As `waitFor`, but it ends if the mesh does, and its error shows what the mesh said. */
  async waitFor<T>(what: string, check: () => T | Promise<T>, timeoutMs?: number): ReturnType<typeof waitFor<T>> {
    const alive = (): T | Promise<T> => {
      if (this.ended) throw new GiveUp(`the mesh ended before ${what}`);
      return check();
    };
    return waitFor(what, alive, timeoutMs).catch((error) => {
      throw new Error(`${error.message}\n${this.stderr.slice(-4000)}`, { cause: error });
    });
  }

  get ended(): boolean {
    return this.#child?.exitCode !== null || this.#child.signalCode !== null;
  }

  get run(): RunFile {
    const run = readRunFile(this.state);
    if (!run || run.pid !== this.#child?.pid) throw new Error("the mesh is not running");
    return run;
  }

  /** The sidecar's process; undefined while it is down. */
  pid(proxy: Proxy): number | undefined {
    return this.run.workloads[keyOf(proxy)]?.pid;
  }

  admin(proxy: Proxy, path: string): Promise<Answer> {
    return call(typeof proxy === "string" ? this.run.workloads[proxy]!.adminPort : proxy.adminPort, { path });
  }

  async config(proxy: Proxy): Promise<ProxyConfig> {
    return JSON.parse((await this.admin(proxy, "/config_dump")).body);
  }

  /** A sidecar's, or with no argument the controller's. */
  async metrics(proxy?: Proxy): Promise<Metrics> {
    const scrape = proxy
      ? this.admin(proxy, "/stats/prometheus")
      : call(Number(new URL(this.run.controllerUrl).port), { path: "/metrics" });
    return new Metrics((await scrape).body);
  }

  /** The whole lines of a sidecar's standard output. */
  logLines(proxy: Proxy): string[] {
    const file = join(this.state, "log", `${keyOf(proxy).replace("/", ".")}.log`);
    return existsSync(file) ? readFileSync(file, "utf8").split("\n").slice(0, -1) : [];
  }

  /** Those of them that are JSON objects. */
  accessLog(proxy: Proxy): Record<string, unknown>[] {
    return this.logLines(proxy).flatMap((line) => (line.startsWith("{") ? [JSON.parse(line)] : []));
  }

  /** Runs a command with `--local` set to this mesh. */
  cli(...args: string[]): Promise<CommandResult> {
    return postern([...args, "--local", this.dir]);
  }

  /** The resources and statuses as they are now. Through it, a test can also write as a command would. */
  async withStore<T>(use: (store: FolderStore) => T | Promise<T>): Promise<T> {
    const store = await openFolderStore({ dir: this.dir, log: silent });
    try {
      return await use(store);
    } finally {
      await store.close();
    }
  }

  #expectedConfigs(): Promise<Map<string, ProxyConfig>> {
    return this.withStore((store) => {
      if (store.errors.length > 0) throw new GiveUp(store.errors.join("\n"));
      const compiler = new ConfigCompiler(store);
      const telemetry = watchTelemetry({ store, log: silent, onChange() {} });
      const configs = listWorkloads(store).map((one) => [one.key, compiler.compile(one, telemetry.configFor(one))]);
      telemetry.close();
      return new Map(JSON.parse(JSON.stringify(configs)));
    });
  }
}

function keyOf(proxy: Proxy): string {
  return typeof proxy === "string" ? proxy : proxy.key;
}
