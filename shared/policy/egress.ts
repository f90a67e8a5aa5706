// Where a workload may go outside the mesh.
import type { EgressPolicy, EgressRule } from "../protocol/policy.ts";
import { compileRanges, matchesHostName } from "./address.ts";
import { type CompiledRoute, compileRoute, describeMiss, matchRoutes, type PolicyRequest } from "./routes.ts";
import { allow, deny, quote, type Verdict } from "./verdict.ts";

export interface EgressVerdict extends Verdict {
  /** The rule that allowed it, with its limits. Absent while all egress passes. */
  rule?: EgressRule;
  /** For HTTP: resolve this name and dial it. The address that the app dialled proves nothing. */
  host?: string;
}

export type EgressDecision =
  /** Decided by address and port, so nothing need be read first. */
  | { inspect: false; verdict: EgressVerdict }
  /** Decided by what the app sends: a ClientHello's server name, or each HTTP request. Anything else gets `verdict`. */
  | {
      inspect: true;
      verdict: EgressVerdict;
      checkServerName(serverName: string | undefined): EgressVerdict;
      checkRequest(request: PolicyRequest): EgressVerdict;
    };

export interface Egress {
  decide(address: string, port: number): EgressDecision;
}

interface CompiledRule {
  rule: EgressRule;
  covers(address: string): boolean;
  routes: CompiledRoute<true>[] | undefined;
  allowed: EgressVerdict;
}

const PASSTHROUGH: EgressDecision = { inspect: false, verdict: allow("enableEgress lets all outside traffic pass") };

export function compileEgress({ passthrough, rules }: EgressPolicy): Egress {
  if (passthrough) return { decide: () => PASSTHROUGH };
  const byPort = Map.groupBy(rules.map(compileRule), ({ rule }) => rule.port);
  return { decide: (address, port) => decide(byPort.get(port) ?? [], address, port) };
}

function compileRule(rule: EgressRule): CompiledRule {
  const name = `Egress ${rule.name}`;
  return {
    rule,
    covers: rule.protocol === "http" || rule.ranges.length === 0 ? () => true : compileRanges(rule.ranges),
    routes: rule.routes?.map((route) => compileRoute(route, true)),
    allowed: { ...allow(`${name} allows it`, [name]), rule },
  };
}

function decide(onPort: CompiledRule[], address: string, port: number): EgressDecision {
  const rules = onPort.filter((rule) => rule.covers(address));
  const open = rules.find(({ rule }) => rule.protocol === "tcp" || (rule.protocol === "https" && !rule.hosts.length));
  if (open) return { inspect: false, verdict: open.allowed };

  const resources = [...new Set(onPort.map(({ rule }) => `Egress ${rule.name}`))];
  const refuse = (what: string, fix: string): Verdict => deny(`no Egress allows ${what}`, fix, resources);
  const verdict = refuse(
    `${address} on port ${port}`,
    "add an Egress for this service account; if the address is a Service of the mesh, add a TrafficTarget",
  );
  if (rules.length === 0) return { inspect: false, verdict };

  const naming = (protocol: EgressRule["protocol"], host: string): CompiledRule[] =>
    rules.filter(({ rule }) => rule.protocol === protocol && matchesHostName(rule.hosts, host));
  return {
    inspect: true,
    verdict,
    checkServerName: (serverName = "") =>
      naming("https", serverName)[0]?.allowed ??
      refuse(`TLS to ${quote(serverName)} on port ${port}`, "add the name to the hosts of an https Egress"),
    checkRequest(request) {
      const authority = request.authority ?? "";
      const host = (
        authority.endsWith(`:${port}`) ? authority.slice(0, authority.lastIndexOf(":")) : authority
      ).toLowerCase();
      const named = naming("http", host);
      const match = named.find(({ routes }) => !routes || matchRoutes(routes, request));
      if (match) return { ...match.allowed, host };
      if (named.length === 0) {
        return refuse(`HTTP to ${quote(authority)} on port ${port}`, "add the name to the hosts of an http Egress");
      }
      const routes = named.flatMap((rule) => rule.routes ?? []);
      return refuse(describeMiss(routes, request, host), "add a match to the Egress's HTTPRouteGroup");
    },
  };
}
