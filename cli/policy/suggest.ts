// Turns the traffic that sidecars have seen into the least policy that allows it.

import type { Kind } from "../../shared/api/kind.ts";
import { HTTP_METHODS, HTTPRouteGroup, TCPRoute, TrafficTarget } from "../../shared/api/smi.ts";
import type { Account, PortProtocol } from "../../shared/protocol/config.ts";
import type { CallerReport } from "../../shared/protocol/policy.ts";

/** One caller of one sidecar. */
export interface Sighting extends CallerReport {
  destination: Account;
  protocol: PortProtocol;
}

/** A TrafficTarget for each caller of each port, so that no caller gains another's routes. */
export function suggestPolicy(sightings: Sighting[]): object[] {
  const manifests = new Map<string, object>();
  const flows = Map.groupBy(
    sightings.filter(({ plaintext }) => !plaintext),
    ({ destination, port, source }) => `${destination} ${port} ${source}`,
  );
  for (const key of [...flows.keys()].sort()) {
    const seen = flows.get(key)!;
    const { destination, source, port } = seen[0]!;
    const [to, from] = [subject(destination), subject(source)];
    const add = ({ apiVersion, kind }: Kind, name: string, spec: object): void =>
      void manifests.set(`${kind} ${to.namespace}/${name}`, {
        apiVersion,
        kind,
        metadata: { name, namespace: to.namespace },
        spec,
      });

    const portName = `${to.name}-${port}`;
    const name = `${portName}-from-${from.name}.${from.namespace}`;
    const rules: object[] = [{ kind: TCPRoute.kind, name: portName }];
    add(TCPRoute, portName, { matches: { ports: [port] } });
    // A caller that has sent something other than HTTP needs the whole port.
    const matches = seen.some(({ opaque, protocol }) => opaque > 0 && protocol !== "http")
      ? []
      : matchesFor(seen.flatMap(({ requests }) => requests));
    if (matches.length > 0) {
      add(HTTPRouteGroup, name, { matches });
      rules.push({ kind: HTTPRouteGroup.kind, name, matches: matches.map((match) => match.name) });
    }
    add(TrafficTarget, name, { destination: to, sources: [from], rules });
  }
  return [...manifests.values()];
}

function subject(account: Account): { kind: string; name: string; namespace: string } {
  const [namespace = "", name = ""] = account.split("/");
  return { kind: "ServiceAccount", name, namespace };
}

function matchesFor(requests: CallerReport["requests"]): { name: string; pathRegex: string; methods: string[] }[] {
  const byPath = Map.groupBy(requests, ({ pathRegex }) => pathRegex);
  const names = new Set<string>();
  return [...byPath.keys()].sort().map((pathRegex) => {
    const methods = [...new Set(byPath.get(pathRegex)!.map(({ method }) => method))].sort();
    const words = pathRegex
      .replaceAll("[^/]+", "id")
      .replace(/\.\*$/, "any")
      .toLowerCase()
      .match(/[a-z0-9]+/g);
    const stem = words?.join("-").slice(0, 60) ?? "root";
    let name = stem;
    for (let count = 2; names.has(name); count++) name = `${stem}-${count}`;
    names.add(name);
    // An HTTPRouteGroup cannot name other methods, such as WebDAV's.
    const nameable = methods.every((method) => (HTTP_METHODS as readonly string[]).includes(method));
    return { name, pathRegex, methods: nameable ? methods : ["*"] };
  });
}
