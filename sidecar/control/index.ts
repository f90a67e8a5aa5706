import { messageOf } from "../../shared/log.ts";
import type { ServiceKey } from "../../shared/protocol/config.ts";
import { MeshIdentity } from "../identity/mesh-identity.ts";
import { type ClientOptions, ControlClient, type ControlStatus } from "./client.ts";

export type { ControlStatus };

export interface Control {
  readonly identity: MeshIdentity;
  /** Always up to date. */
  readonly status: ControlStatus;
  /** The mesh Service at an address. Undefined when there is none, or when the controller does not say within 2 s. */
  lookup(address: string, port: number): Promise<ServiceKey | undefined>;
  close(): void;
}

/** Connects to the controller, and stays connected until `close`. */
export function startControl({ bootstrap, log, onConfig }: ClientOptions): Control {
  const client = new ControlClient({
    bootstrap,
    log,
    onConfig(config) {
      identity.configure(config.settings);
      onConfig(config);
    },
  });
  const identity = new MeshIdentity(client.keyring);
  client.keyring.keep("mesh");

  const path = bootstrap.workloadApiSocket;
  const workloadApi = path
    ? import("../workload-api/server.ts")
        .then(({ serveWorkloadApi }) => serveWorkloadApi(path, client.keyring))
        .catch((error) => log.error("cannot serve the SPIFFE Workload API", { path, error: messageOf(error) }))
    : undefined;

  return {
    identity,
    status: client,
    lookup: (address, port) => client.lookup(address, port),
    close() {
      client.close();
      void workloadApi?.then((server) => server?.close());
    },
  };
}
