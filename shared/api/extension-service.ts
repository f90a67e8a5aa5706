import { X509Certificate } from "node:crypto";
import { isIP } from "node:net";
import { z } from "zod";
import { duration, port, text } from "./fields.ts";
import { defineKind, type ResourceOf } from "./kind.ts";

const host = text
  .max(253)
  .refine(
    (value) => isIP(value) !== 0 || /^[a-z0-9_][a-z0-9_.-]*$/i.test(value),
    "must be a host name or an IP address, with no scheme or port",
  );

function holdsCertificate(pem: string): boolean {
  try {
    return new X509Certificate(pem).raw.length > 0;
  } catch {
    return false;
  }
}

export const ExtensionService = defineKind({
  group: "config.openservicemesh.io",
  version: "v1alpha2",
  kind: "ExtensionService",
  plural: "extensionservices",
  shortNames: ["extsvc"],
  columns: [
    { name: "Host", type: "string", jsonPath: ".spec.host" },
    { name: "Port", type: "integer", jsonPath: ".spec.port" },
  ],
  spec: z.object({
    host,
    port,
    protocol: z.enum(["h2c", "http2", "http1"]).default("h2c"),
    connectTimeout: duration.optional(),
    /** Its presence turns TLS on. */
    tls: z.object({ ca: text.max(65_536).optional(), serverName: host.optional() }).optional(),
  }),
  check({ spec }, report) {
    const ca = spec.tls?.ca;
    if (ca?.includes("PRIVATE KEY")) report.error(["spec", "tls", "ca"], "holds a private key; give only certificates");
    else if (ca && !holdsCertificate(ca)) report.error(["spec", "tls", "ca"], "must be one or more PEM certificates");
    if (spec.protocol === "http1") report.warn(["spec", "protocol"], "logs are exported over gRPC, which needs h2c");
    if (spec.connectTimeout) report.warn(["spec", "connectTimeout"], "has no effect: each export has 5 seconds in all");
  },
});
export type ExtensionService = ResourceOf<typeof ExtensionService>;
