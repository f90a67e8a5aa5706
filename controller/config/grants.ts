// What a TrafficTarget grants.
import { keyOf } from "../../shared/api/kind.ts";
import { HTTPRouteGroup, TCPRoute, type TrafficTarget } from "../../shared/api/smi.ts";
import type { Account, PortProtocol } from "../../shared/protocol/config.ts";
import type { Grant, HttpRoute } from "../../shared/protocol/policy.ts";
import type { StoreReader } from "../store/store.ts";
import { httpRoutes } from "./rules.ts";
import { defined } from "./sharing.ts";

/** A TrafficTarget with its routes looked up. */
export interface ResolvedTarget {
  key: string;
  sources: Account[];
  /** Absent for every port. */
  ports: number[] | undefined;
  /** Absent when it has no HTTP rule. */
  routes: HttpRoute[] | undefined;
  /** Each completes "TrafficTarget x ...". */
  faults: string[];
}

export function destinationOf({ metadata, spec }: TrafficTarget): Account {
  return `${metadata.namespace}/${spec.destination.name}`;
}

export function sourcesOf({ metadata, spec }: TrafficTarget): Account[] {
  return spec.sources.map(({ name, namespace = metadata.namespace }) => `${namespace}/${name}`);
}

/** Why it is ignored as a whole, as in OSM. */
export function whyIgnored({ spec: { rules } }: TrafficTarget): string | undefined {
  if (rules.length === 0) return "has no rules";
  return rules.some(({ kind }) => kind === "UDPRoute") ? "has a UDPRoute, and so is ignored" : undefined;
}

/** A rule that names something missing grants nothing. */
export function resolveTarget(store: StoreReader, target: TrafficTarget): ResolvedTarget {
  const { namespace } = target.metadata;
  const common = { key: keyOf(target), sources: sourcesOf(target) };
  const ignored = whyIgnored(target);
  if (ignored) return { ...common, ports: [], routes: undefined, faults: [ignored] };

  const faults: string[] = [];
  const portLists: (number[] | undefined)[] = [];
  let routes: HttpRoute[] | undefined;
  for (const { kind, name, matches = [] } of target.spec.rules) {
    if (kind === "TCPRoute") {
      const route = store.get(TCPRoute, namespace, name);
      if (!route) faults.push(`names the TCPRoute ${name}, which is not in ${namespace}`);
      const ports = route?.spec.matches?.ports;
      portLists.push(route && !ports?.length ? undefined : (ports ?? []));
      continue;
    }
    const group = store.get(HTTPRouteGroup, namespace, name);
    routes = [...(routes ?? []), ...(group ? httpRoutes(group, matches) : [])];
    const unknown = matches.filter((match) => !group?.spec.matches.some((known) => known.name === match));
    if (!group) faults.push(`names the HTTPRouteGroup ${name}, which is not in ${namespace}`);
    else if (matches.length === 0) faults.push(`names no matches of the HTTPRouteGroup ${name}`);
    else if (unknown.length > 0) faults.push(`names ${unknown.join(", ")}, which the HTTPRouteGroup ${name} lacks`);
  }
  const everyPort = portLists.length === 0 || portLists.includes(undefined);
  return { ...common, ports: everyPort ? undefined : (portLists as number[][]).flat(), routes, faults };
}

export function grantOn(
  { key, sources, ports, routes, faults }: ResolvedTarget,
  port: number,
  protocol: PortProtocol,
): Grant {
  const grant = (granted: HttpRoute[] | undefined, ...shortfalls: string[]): Grant =>
    defined({
      target: key,
      sources,
      routes: granted,
      shortfall: [...faults, ...shortfalls].join(", and ") || undefined,
    });
  if (ports && !ports.includes(port))
    return ports.length ? grant([], `covers only the target ports ${ports.join(", ")}`) : grant([]);
  if (protocol === "tcp") return grant(routes?.length === 0 && !ports ? [] : undefined);
  if (protocol === "http" && !routes) return grant([], "has no HTTPRouteGroup rule, which an HTTP port needs");
  // On a port that declares nothing, HTTP rules also shut out what is not HTTP, or that would be a way round them.
  return grant(routes);
}
