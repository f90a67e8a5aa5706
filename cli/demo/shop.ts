// The demo's world: an app, and a real `postern local` with a sidecar for it and one for its caller.
import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { claimPorts } from "./ports.ts";

const POSTERN = fileURLToPath(new URL("../../../bin/postern", import.meta.url));
const WAIT_MS = 60_000;

type Ports = Record<"app" | "apiAdmin" | "apiInbound" | "webAdmin" | "webOutbound", number>;

function manifests(ports: Ports): string {
  return `
apiVersion: config.openservicemesh.io/v1alpha2
kind: MeshConfig
metadata: {name: osm-mesh-config, namespace: osm-system}
spec:
  certificate: {serviceCertValidityDuration: 10s}
---
apiVersion: postern.mesh/v1alpha1
kind: Workload
metadata: {name: api-1, namespace: shop, labels: {app: api}}
spec:
  serviceAccount: api
  adminPort: ${ports.apiAdmin}
  inbound: [{listen: ${ports.apiInbound}, targetPort: ${ports.app}}]
---
apiVersion: v1
kind: Service
metadata: {name: api, namespace: shop}
spec:
  selector: {app: api}
  ports: [{port: 80, targetPort: ${ports.app}, appProtocol: http}]
---
apiVersion: postern.mesh/v1alpha1
kind: Workload
metadata: {name: web-1, namespace: shop, labels: {app: web}}
spec:
  serviceAccount: web
  adminPort: ${ports.webAdmin}
  outbound: [{listen: ${ports.webOutbound}, service: api.shop, port: 80}]
`;
}

export class Shop {
  ports!: Ports;
  /** How many requests have reached the app. */
  appRequests = 0;
  readonly #dir = mkdtempSync(join(tmpdir(), "postern-demo-"));
  readonly #app = createServer((request, response) => {
    this.appRequests++;
    response.end(JSON.stringify({ stock: 12, caller: request.headers["x-forwarded-client-cert"] }));
  });
  readonly #children: ChildProcess[] = [];
  #diagnostics = "";

  async start(): Promise<void> {
    const [app, apiAdmin, apiInbound, webAdmin, webOutbound] = await claimPorts(this.#app, 4);
    this.ports = { app, apiAdmin, apiInbound, webAdmin, webOutbound } as Ports;
    writeFileSync(join(this.#dir, "shop.yaml"), manifests(this.ports));
    this.#postern("local", this.#dir);
    for (const name of ["api", "web"] as const) {
      await this.waitFor(`the sidecar of ${name}`, async () => (await this.admin(name, "/ready")).ok);
    }
  }

  admin(name: "api" | "web", path: string): Promise<Response> {
    return fetch(`http://127.0.0.1:${this.ports[`${name}Admin`]}${path}`);
  }

  accessLog(name: "api" | "web"): string[] {
    return readFileSync(join(this.#dir, ".postern/log", `shop.${name}-1.log`), "utf8")
      .split("\n")
      .slice(0, -1);
  }

  async command(...args: string[]): Promise<void> {
    const [status] = await once(this.#postern(...args, "--local", this.#dir), "exit");
    if (status !== 0) throw new Error(`\`postern ${args.join(" ")}\` failed:\n${this.#diagnostics}`);
  }

  async waitFor<T>(what: string, check: () => Promise<T | false | undefined>): Promise<T> {
    const deadline = performance.now() + WAIT_MS;
    while (performance.now() < deadline && this.#children[0]?.exitCode === null) {
      const found = await check().catch(() => undefined);
      if (found) return found;
      await sleep(50);
    }
    throw new Error(`gave up waiting for ${what}. The mesh said:\n${this.#diagnostics}`);
  }

  async close(): Promise<void> {
    const running = this.#children.filter((child) => child.exitCode === null && child.signalCode === null);
    await Promise.all(running.map((child) => child.kill() && once(child, "exit")));
    this.#app.close();
    this.#app.closeAllConnections();
    rmSync(this.#dir, { recursive: true, force: true });
  }

  #postern(...args: string[]): ChildProcess {
    // With this variable and a channel, it stops if the demo is killed.
    const env = { ...process.env, POSTERN_LAUNCHED: "1" };
    const child = spawn(process.execPath, [POSTERN, ...args], { env, stdio: ["ignore", "ignore", "pipe", "ipc"] });
    child.stderr!.on("data", (text) => {
      this.#diagnostics = (this.#diagnostics + text).slice(-4000);
    });
    this.#children.push(child);
    return child;
  }
}
