// A Workload stands for a pod on a local mesh.
import { isIP } from "node:net";
import { z } from "zod";
import { objectName, port, text } from "./fields.ts";
import { defineKind, type FieldPath, type ResourceOf } from "./kind.ts";

export interface HostPort {
  host: string;
  port: number;
}

/** Reads `8080`, `host:8080` or `[::1]:8080`. A bare port is on 127.0.0.1. */
export function parseHostPort(value: number | string): HostPort | undefined {
  const [, ipv6, name, digits] = /^(?:(?:\[([0-9a-f:.]+)\]|([a-z0-9._-]+)):)?(\d{1,5})$/i.exec(String(value)) ?? [];
  if (!port.safeParse(Number(digits)).success || (ipv6 && isIP(ipv6) !== 6)) return undefined;
  return { host: ipv6 ?? (name === undefined || name === "localhost" ? "127.0.0.1" : name), port: Number(digits) };
}

/** Reads `api`, `api.shop`, and so on up to `api.shop.svc.cluster.local`. */
export function parseServiceName(value: string, ownNamespace: string): { namespace: string; name: string } | undefined {
  const [, name, namespace] = /^([-a-z0-9]+)(?:\.([-a-z0-9]+)(?:\.svc(?:\.cluster(?:\.local)?)?)?)?$/.exec(value) ?? [];
  return name === undefined ? undefined : { namespace: namespace ?? ownNamespace, name };
}

const ADDRESS_HELP = "must be a port from 1 to 65535, or host:port";
const listen = z.union([z.int(), z.string()], ADDRESS_HELP).refine((value) => parseHostPort(value), ADDRESS_HELP);

export const Workload = defineKind({
  group: "postern.mesh",
  version: "v1alpha1",
  kind: "Workload",
  plural: "workloads",
  spec: z.object({
    serviceAccount: objectName.default("default"),
    adminPort: port.optional(),
    inbound: z
      .array(
        z.object({
          listen,
          targetPort: port,
          /** For Services that name their target port. */
          name: text.optional(),
        }),
      )
      .default([]),
    outbound: z
      .array(
        z.object({
          listen,
          service: z
            .string()
            .refine((value) => parseServiceName(value, ""), "must name a Service, as in api or api.shop")
            .optional(),
          /** In place of `service`: an address outside the mesh, which Egress policy governs. */
          address: z
            .string()
            .refine((value) => isIP(value) !== 0, "must be an IP address")
            .optional(),
          port,
        }),
      )
      .default([]),
  }),
  check({ spec }, report) {
    for (const [index, { service, address }] of spec.outbound.entries()) {
      if ((service === undefined) !== (address === undefined)) continue;
      report.error(["spec", "outbound", index], "needs either service or address");
    }
    const taken = new Set<string>();
    for (const { path, host, port } of listenAddresses(spec)) {
      if (taken.has(`${host}:${port}`)) report.error(path, `port ${port} is used twice in this Workload`);
      taken.add(`${host}:${port}`);
    }
    for (const [index, { targetPort }] of spec.inbound.entries()) {
      if (!taken.has(`127.0.0.1:${targetPort}`)) continue;
      report.error(["spec", "inbound", index, "targetPort"], "is a port of the sidecar itself; give the app's port");
    }
  },
});
export type Workload = ResourceOf<typeof Workload>;

interface Listening {
  adminPort?: number;
  inbound: { listen: number | string }[];
  outbound: { listen: number | string }[];
}

/** Every address that a Workload's sidecar binds, with the field that asks for it. */
function listenAddresses(spec: Listening): (HostPort & { path: FieldPath })[] {
  const listeners = (["inbound", "outbound"] as const).flatMap((direction) =>
    spec[direction].map((entry, index) => ({
      ...parseHostPort(entry.listen)!,
      path: ["spec", direction, index, "listen"],
    })),
  );
  const admin = spec.adminPort ? [{ host: "127.0.0.1", port: spec.adminPort, path: ["spec", "adminPort"] }] : [];
  return [...admin, ...listeners];
}
