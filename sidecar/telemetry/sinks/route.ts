// The sidecar's own connections are not captured, so a collector inside the mesh is reached through a route.
import { lookup as resolve } from "node:dns/promises";
import type { ProxyConfig, ServiceKey } from "../../../shared/protocol/config.ts";
import type { SinkAddress } from "../../../shared/protocol/telemetry.ts";
import type { Exchange } from "../../exchange/exchange.ts";
import type { Lookup } from "../../outbound/mesh-addresses.ts";

/** Starts the User-Agent of our exports. The collector's sidecar does not export them, or each would cause the next. */
export const EXPORTER_AGENT = "postern-access-log";

const LOOPBACK = "127.0.0.1";
/** A route's last exchanges may end after it has closed. */
const LINGER_MS = 30_000;

/** Opens a loopback port whose connections go to one Service through the sidecar's own outbound path. */
export type OpenRoute = (service: ServiceKey) => Promise<{ port: number; close(): void }>;

export interface Route {
  host: string;
  port: number;
  throughMesh: boolean;
  close(): void;
}

export class Routes {
  services: ProxyConfig["services"] = {};
  readonly #open: OpenRoute;
  readonly #lookup: Lookup;
  readonly #ports = new Set<number>();

  constructor(open: OpenRoute, lookup: Lookup) {
    this.#open = open;
    this.#lookup = lookup;
  }

  /** Decided anew for each connection, since a collector may join or leave the mesh. */
  async to(sink: SinkAddress): Promise<Route> {
    const service = await this.#meshServiceOf(sink);
    if (!service) return { host: sink.host, port: sink.port, throughMesh: false, close() {} };
    const route = await this.#open(service);
    this.#ports.add(route.port);
    const close = (): void => {
      route.close();
      setTimeout(() => this.#ports.delete(route.port), LINGER_MS).unref();
    };
    return { host: LOOPBACK, port: route.port, throughMesh: true, close };
  }

  /** Whether an exchange is a sink's, and not the app's. */
  carries({ downstream: { local } }: Exchange): boolean {
    return this.#ports.size > 0 && this.#ports.has(local.port) && local.host === LOOPBACK;
  }

  /** One that is named by its address, or that we may not call, must not get the records in plaintext either. */
  async #meshServiceOf({ host, port, service }: SinkAddress): Promise<ServiceKey | undefined> {
    if (service && this.services[service]?.endpoints.some(({ account }) => account)) return service;
    // A name that does not resolve is reported by the dial.
    const resolved = await resolve(host).catch(() => undefined);
    return resolved && this.#lookup(resolved.address, port);
  }
}
