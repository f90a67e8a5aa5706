// The init step: redirects the pod's TCP to the sidecar. When it cannot, it fails, and the pod does not start.
import { spawnSync } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";
import { createLogger, messageOf } from "../../shared/log.ts";
import { CAPTURE_VARIABLE, type CaptureSettings } from "../../shared/protocol/pod.ts";
import { type Family, redirectTable, refuseIpv6Table, restoreInput, type Table } from "./rules.ts";

const log = createLogger("capture");

function xtables(backend: string, args: string[], input?: string): string {
  const result = spawnSync(`xtables-${backend}-multi`, args, {
    input,
    encoding: "utf8",
    timeout: 60_000,
    // The root file system is read-only.
    env: { ...process.env, XTABLES_LOCKFILE: "/dev/shm/xtables.lock" },
  });
  if (result.status !== 0) throw new Error(result.error?.message ?? result.stderr.trim());
  return result.stdout;
}

/** Applies the table, all or nothing, with the first backend that the kernel supports. */
function apply(table: Table, family: Family): void {
  const tool = family === "ipv4" ? "iptables" : "ip6tables";
  const failures: string[] = [];
  for (const backend of ["nft", "legacy"]) {
    try {
      const saved = xtables(backend, [`${tool}-save`, "-t", table.name]);
      xtables(backend, [`${tool}-restore`, "--noflush"], restoreInput(table, saved));
      log.info("rules applied", { family, backend, table: table.name });
      return;
    } catch (error) {
      failures.push(`${tool}-${backend}: ${messageOf(error)}`);
    }
  }
  throw new Error(failures.join("; "));
}

/** A link-local address counts: pods on one node can reach each other by it. */
function hasIpv6(): boolean {
  const addresses = "/proc/net/if_inet6";
  return existsSync(addresses) && /\s(?!lo$)\S+$/m.test(readFileSync(addresses, "utf8").trim());
}

function capture(settings: CaptureSettings): void {
  apply(redirectTable(settings, "ipv4"), "ipv4");
  try {
    apply(redirectTable(settings, "ipv6"), "ipv6");
  } catch (error) {
    if (!hasIpv6()) return;
    log.warn("this kernel cannot redirect IPv6, so TCP over IPv6 is refused in this pod", { error: messageOf(error) });
    apply(refuseIpv6Table(settings), "ipv6");
  }
}

try {
  const settings = process.env[CAPTURE_VARIABLE];
  if (!settings) throw new Error(`${CAPTURE_VARIABLE} is not set`);
  capture(JSON.parse(settings));
} catch (error) {
  log.error("cannot capture this pod's traffic", {
    error: messageOf(error),
    fix: "the node needs iptables NAT support; under SELinux, set sidecar.enablePrivilegedInitContainer in MeshConfig",
  });
  process.exitCode = 1;
}
