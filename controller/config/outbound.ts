// The part of the catalog that each account may call. Accounts with the same rights share one object.
import { byAge } from "../../shared/api/kind.ts";
import { Retry } from "../../shared/api/policy.ts";
import { TrafficTarget } from "../../shared/api/smi.ts";
import type { Account, OutboundService, ProxyConfig, ServiceKey } from "../../shared/protocol/config.ts";
import { meshSettings, type StoreReader } from "../store/store.ts";
import type { Catalog } from "./catalog.ts";
import { destinationOf, sourcesOf, whyIgnored } from "./grants.ts";
import { accessModeOf } from "./namespace-policy.ts";
import { retryPolicy } from "./rules.ts";
import { defined, indexBy, keep, remember } from "./sharing.ts";

type Services = ProxyConfig["services"];

/** What an account has beyond the namespaces that are open to all. */
interface Rights {
  destinations: Set<Account>;
  /** By `<namespace>/<service>`. */
  retries: Map<string, Retry>;
}

interface View {
  rights: Rights;
  services: Services;
}

/** Who may call what. It holds until a policy changes or the catalog is reshaped. */
interface Reach {
  isOpen(namespace: string): boolean;
  openKeys: ServiceKey[];
  keysByAccount: Map<Account, ServiceKey[]>;
  targetsBySource: Map<Account, TrafficTarget[]>;
  retriesBySource: Map<Account, Retry[]>;
  viewsByRights: Map<string, View>;
  viewsByAccount: Map<Account, View>;
}

export class OutboundViews {
  readonly #store: StoreReader;
  readonly #catalog: Catalog;
  #reach: Reach | undefined;
  /** The views of the last `Reach`, for their identity. */
  #previous = new Map<string, View>();

  constructor(store: StoreReader, catalog: Catalog) {
    this.#store = store;
    this.#catalog = catalog;
  }

  servicesFor(account: Account): Services {
    this.#reach ??= this.#survey();
    const reach = this.#reach;
    return remember(reach.viewsByAccount, account, () => {
      const rights = rightsOf(reach, account);
      const signature = JSON.stringify([
        [...rights.destinations].sort(),
        [...rights.retries].map(([id, { spec }]) => [id, spec.retryPolicy]),
      ]);
      return remember(reach.viewsByRights, signature, () => ({
        rights,
        services: this.#compile(reach, rights, this.#previous.get(signature)?.services),
      }));
    }).services;
  }

  reset(): void {
    this.#previous = this.#reach?.viewsByRights ?? this.#previous;
    this.#reach = undefined;
  }

  /** The cheap case: these Services changed, but not who may call them. */
  patch(keys: ServiceKey[]): void {
    const reach = this.#reach;
    for (const view of reach?.viewsByRights.values() ?? []) {
      let patched: Services | undefined;
      for (const key of keys) {
        const before = view.services[key];
        const after = before && keep(before, this.#narrow(reach!, view.rights, key));
        if (after === before) continue;
        patched ??= { ...view.services };
        patched[key] = after!;
      }
      view.services = patched ?? view.services;
    }
  }

  #survey(): Reach {
    const store = this.#store;
    const modes = new Map<string, boolean>();
    const isOpen = (namespace: string): boolean =>
      remember(modes, namespace, () => accessModeOf(store, namespace) !== "enforce");
    const { entries } = this.#catalog;
    const { open = [], closed = [] } = Object.groupBy(entries.keys(), (key) =>
      isOpen(entries.get(key)!.service.namespace) ? "open" : "closed",
    );
    const accountsBehind = (key: ServiceKey): Account[] => {
      const { service, accounts } = entries.get(key)!;
      return [...accounts, ...(service.split ?? []).flatMap((backend) => entries.get(backend.service)?.accounts ?? [])];
    };
    const targets = store
      .list(TrafficTarget)
      .filter((target) => !isOpen(target.metadata.namespace) && !whyIgnored(target));
    const retries = meshSettings(store).featureFlags.enableRetryPolicy === false ? [] : store.list(Retry);
    return {
      isOpen,
      openKeys: open,
      keysByAccount: indexBy(closed, accountsBehind),
      targetsBySource: indexBy(targets, sourcesOf),
      retriesBySource: indexBy(
        retries.filter(({ metadata }) => store.monitors(metadata.namespace)).sort(byAge),
        ({ spec: { source } }) => [`${source.namespace}/${source.name}`],
      ),
      viewsByRights: new Map(),
      viewsByAccount: new Map(),
    };
  }

  #compile(reach: Reach, rights: Rights, previous: Services | undefined): Services {
    const granted = [...rights.destinations].flatMap((account) => reach.keysByAccount.get(account) ?? []);
    const services: Services = {};
    for (const key of [...reach.openKeys, ...granted])
      services[key] = keep(previous?.[key], this.#narrow(reach, rights, key));
    return keep(previous, services);
  }

  /** Leaves out the endpoints and split backends that would refuse the caller, and adds its Retry. */
  #narrow(reach: Reach, { destinations, retries }: Rights, key: ServiceKey): OutboundService {
    const { service, accounts } = this.#catalog.entries.get(key)!;
    const open = reach.isOpen(service.namespace);
    const retry = retries.get(`${service.namespace}/${service.name}`);
    const callable = (account: Account): boolean => open || destinations.has(account);
    if (!retry && !service.split && accounts.every(callable)) return service;
    const split = service.split?.filter((backend) => {
      const entry = this.#catalog.entries.get(backend.service);
      return entry && (open || entry.accounts.some(callable));
    });
    return defined({
      ...service,
      endpoints: service.endpoints.filter((_, index) => callable(accounts[index]!)),
      split: split?.length ? split : undefined,
      retry: retry && retryPolicy(retry),
    });
  }
}

function rightsOf({ targetsBySource, retriesBySource }: Reach, account: Account): Rights {
  const retries = new Map<string, Retry>();
  for (const retry of retriesBySource.get(account) ?? []) {
    for (const { namespace, name } of retry.spec.destinations) remember(retries, `${namespace}/${name}`, () => retry);
  }
  return { destinations: new Set(targetsBySource.get(account)?.map(destinationOf)), retries };
}
