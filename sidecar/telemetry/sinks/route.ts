import type { ServiceKey } from "../../../shared/protocol/config.ts";
import type { SinkAddress } from "../../../shared/protocol/telemetry.ts";

/** A loopback port whose connections go to one Service through the sidecar's own outbound path. */
export interface MeshRoute {
  port: number;
  close(): void;
}

export type OpenRoute = (service: ServiceKey) => Promise<MeshRoute>;

/** The sidecar's own connections are not captured, so a collector inside the mesh is reached through a route. */
export async function reach(
  { host, port, service }: SinkAddress,
  openRoute: OpenRoute,
): Promise<MeshRoute & { host: string }> {
  if (!service) return { host, port, close() {} };
  const route = await openRoute(service);
  return { host: "127.0.0.1", port: route.port, close: () => route.close() };
}

/** Starts the User-Agent of our exports. They are left out of what is exported, or each would cause the next. */
export const EXPORTER_AGENT = "postern-access-log";
