// Controller replicas and sidecars' control planes in the test's own process, speaking the real protocol over loopback.
import { mkdtempSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { stringify } from "yaml";
import { type Controller, type ControllerOptions, startController } from "../../../controller/controller.ts";
import { type FolderStore, openFolderStore } from "../../../controller/store/folder/index.ts";
import { findWorkload } from "../../../controller/store/workloads.ts";
import { createLogger } from "../../../shared/log.ts";
import type { SidecarBootstrap } from "../../../shared/protocol/bootstrap.ts";
import type { ProxyConfig } from "../../../shared/protocol/config.ts";
import { freePort } from "../../../shared/testing/ports.ts";
import type { TlsCallbacks, TlsConnection } from "../../../shared/tls/types.ts";
import { type Control, startControl } from "../../../sidecar/control/index.ts";
import type { Manifest, TestWorkload } from "./manifests.ts";
import { rootStatus } from "./roots.ts";
import { waitFor } from "./wait.ts";

export const SERVER_NAME = "osm-controller.osm-system.svc";

export interface Replica {
  store: FolderStore;
  controller: Controller;
  port: number;
  tokenFor(name: string): string;
  stop(): Promise<void>;
}

export type Sidecar = Control & {
  configs: ProxyConfig[];
  bootstrap: SidecarBootstrap;
  useTokenOf(replica: Replica): void;
};

export class ControlPlane {
  readonly dir = mkdtempSync(join(tmpdir(), "postern-"));
  readonly lines: string[] = [];
  readonly #stops: (() => unknown)[] = [];
  readonly #trustFile = join(this.dir, "roots.pem");

  constructor(manifests: (Manifest | TestWorkload)[]) {
    this.write("mesh.yaml", manifests);
  }

  write(file: string, manifests: (Manifest | TestWorkload)[]): void {
    const documents = manifests.map((item) => stringify("manifest" in item ? item.manifest : item));
    writeFileSync(join(this.dir, ".saving"), documents.join("---\n"));
    renameSync(join(this.dir, ".saving"), join(this.dir, file));
  }

  /** `prepare` may replace the store's methods. */
  async replica({
    leads = true,
    port,
    prepare,
    ...options
  }: { leads?: boolean; port?: number; prepare?(store: FolderStore): void } & Partial<ControllerOptions> = {}) {
    const log = createLogger("controller", (line) => this.lines.push(line));
    const store = await openFolderStore({ dir: this.dir, log, run: leads });
    this.#stops.push(() => store.close());
    prepare?.(store);
    const writeTrustFile = ({ trustFile }: { trustFile: string }) => writeFileSync(this.#trustFile, trustFile);
    const controller = await startController({
      store,
      log,
      replica: leads ? "leader" : "follower",
      publishers: [{ name: "trust file", settleMs: 0, publish: async (trust) => writeTrustFile(trust) }],
      proxies: { host: "127.0.0.1", port: port ?? (await freePort()), serverName: SERVER_NAME },
      http: { host: "127.0.0.1", port: 0 },
      ...options,
    });
    writeTrustFile(controller.roots.trust());
    const stop = () => controller.close().then(() => store.close());
    this.#stops.push(stop);
    const tokenFor = (name: string) => store.issueToken(findWorkload(store, "shop", name)!);
    return { store, controller, port: controller.proxyPort, tokenFor, stop } satisfies Replica;
  }

  start(name: string, replica: Replica, changes: Partial<SidecarBootstrap> = {}): Sidecar {
    const tokenFile = join(this.dir, `${name}.token`);
    const useTokenOf = (issuer: Replica) => writeFileSync(tokenFile, issuer.tokenFor(name));
    useTokenOf(replica);
    const bootstrap = {
      controller: { host: "127.0.0.1", port: replica.port, serverName: SERVER_NAME },
      admin: { host: "127.0.0.1", port: 0 },
      tokenFile,
      trustFile: this.#trustFile,
      ...changes,
    };
    const configs: ProxyConfig[] = [];
    const log = createLogger(name, (line) => this.lines.push(line));
    const control = startControl({ bootstrap, log, onConfig: (config) => configs.push(config) });
    this.#stops.push(() => control.close());
    return { ...control, configs, bootstrap, useTokenOf };
  }

  async sidecar(name: string, replica: Replica, changes?: Partial<SidecarBootstrap>): Promise<Sidecar> {
    const sidecar = this.start(name, replica, changes);
    await this.until(`${name} to be ready`, () => sidecar.identity.ready && sidecar.configs.length > 0);
    return sidecar;
  }

  until<T>(what: string, check: () => T | Promise<T>): ReturnType<typeof waitFor<T>> {
    return waitFor(what, check).catch((error) => {
      throw new Error(`${error.message}\n${this.lines.slice(-30).join("")}`);
    });
  }

  /** Waits until a root's status is in this state and, unless `check` is given, ready. */
  untilRoot({ store }: Replica, name: string, state: string, check = (status: Status) => status.ready) {
    return this.until(`${name} to be ${state}`, async () => {
      const status = await rootStatus(store, name);
      if (status?.state === state && check(status)) return status;
      throw new Error(JSON.stringify(status));
    });
  }

  async [Symbol.asyncDispose](): Promise<void> {
    for (const stop of this.#stops.reverse()) await stop();
    rmSync(this.dir, { recursive: true, force: true, maxRetries: 5 });
  }
}

type Status = NonNullable<Awaited<ReturnType<typeof rootStatus>>>;

/** A handshake in memory. Throws the first error of either side. */
export function handshake(
  client: Control,
  server: Control,
  account = server.identity.describe().certificate!.account!,
) {
  const inFlight: [() => TlsConnection, Uint8Array][] = [];
  const errors: Error[] = [];
  const callbacks = (other: () => TlsConnection): TlsCallbacks => ({
    send: (bytes) => inFlight.push([other, bytes]),
    error: (error) => errors.push(error),
    secure() {},
    data() {},
    end() {},
  });
  const near: TlsConnection = client.identity.connect(
    { serverName: "api.shop.svc.cluster.local", account },
    callbacks(() => far),
  );
  const far: TlsConnection = server.identity.accept(
    { clientCertificate: "require" },
    callbacks(() => near),
  );
  near.start();
  for (const [receiver, bytes] of inFlight) receiver().receive(bytes);
  if (errors[0]) throw errors[0];
  const result = { state: far.state!, client: client.identity.sessionOf(near), server: server.identity.sessionOf(far) };
  near.destroy();
  far.destroy();
  return result;
}
