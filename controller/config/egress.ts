import { byAge, keyOf } from "../../shared/api/kind.ts";
import { Egress, UpstreamTrafficSetting } from "../../shared/api/policy.ts";
import { HTTPRouteGroup } from "../../shared/api/smi.ts";
import type { Account } from "../../shared/protocol/config.ts";
import type { EgressPolicy, EgressRule } from "../../shared/protocol/policy.ts";
import { meshSettings, type StoreReader } from "../store/store.ts";
import { httpRoutes, upstreamLimits } from "./rules.ts";
import { defined, indexBy, remember } from "./sharing.ts";

const PASSTHROUGH: EgressPolicy = { passthrough: true, rules: [] };
const CLOSED: EgressPolicy = { passthrough: false, rules: [] };

/** Each account's EgressPolicy, as the store stands now. */
export function egressPolicies(store: StoreReader): (account: Account) => EgressPolicy {
  if (meshSettings(store).traffic.enableEgress) return () => PASSTHROUGH;
  const policies = store.list(Egress).filter(({ metadata }) => store.monitors(metadata.namespace));
  const bySource = indexBy(policies.sort(byAge), ({ spec }) =>
    spec.sources.map(({ namespace, name }) => `${namespace}/${name}`),
  );
  const compiled = new Map<Account, EgressPolicy>();
  return (account) => {
    const own = bySource.get(account);
    if (!own) return CLOSED;
    return remember(compiled, account, () => ({
      passthrough: false,
      rules: own.flatMap((egress) => rulesOf(store, egress)),
    }));
  };
}

function rulesOf(store: StoreReader, egress: Egress): EgressRule[] {
  const { namespace } = egress.metadata;
  const { ports, hosts, ipAddresses, matches } = egress.spec;
  const groups = matches.filter(({ kind }) => kind === HTTPRouteGroup.kind);
  // A group that is missing allows nothing, where naming no group allows everything.
  const routes = groups.flatMap(({ name }) => {
    const group = store.get(HTTPRouteGroup, namespace, name);
    return group ? httpRoutes(group) : [];
  });
  const setting = matches.find(({ kind }) => kind === UpstreamTrafficSetting.kind);
  return ports.map(({ number, protocol }) =>
    defined({
      name: keyOf(egress),
      port: number,
      protocol: protocol === "tcp-server-first" ? "tcp" : protocol,
      hosts: hosts.map((host) => host.toLowerCase()),
      ranges: ipAddresses,
      routes: protocol === "http" && groups.length > 0 ? routes : undefined,
      limits: upstreamLimits(setting && store.get(UpstreamTrafficSetting, namespace, setting.name)),
    }),
  );
}
