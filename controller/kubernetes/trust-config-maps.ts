// Gives each meshed namespace the roots that its sidecars start from.
import { ConfigMap, Namespace } from "../../shared/api/core.ts";
import { messageOf } from "../../shared/log.ts";
import type { PublishedTrust } from "../roots/publisher.ts";
import { type ApiObject, hasStatus, pathOf } from "../store/kubernetes/api.ts";
import { TRUST_CONFIG_MAP, TRUST_KEY } from "./names.ts";
import { type CopyOptions, RETRY_DELAY_MS, TrustCopy } from "./trust-copy.ts";

const WRITES_AT_ONCE = 16;

export class TrustConfigMaps extends TrustCopy {
  readonly name = `${TRUST_CONFIG_MAP} ConfigMaps`;
  readonly settleMs = 1000;

  constructor(options: CopyOptions) {
    super(options, ConfigMap, TRUST_CONFIG_MAP);
    options.store.subscribe(Namespace, () => this.repairSoon());
  }

  protected async write({ trustFile }: PublishedTrust): Promise<void> {
    const { store, log } = this.options;
    const stale = store
      .list(Namespace)
      .filter(({ metadata }) => store.monitors(metadata.name) && !metadata.deletionTimestamp)
      .map(({ metadata }) => metadata.name)
      .filter((namespace) => this.cache.get(ConfigMap, namespace, TRUST_CONFIG_MAP)?.data[TRUST_KEY] !== trustFile);
    // A namespace that refuses the write, by a quota for one, must not keep the others waiting.
    const failures = new Map<string, string>();
    const work = async (): Promise<void> => {
      for (let namespace = stale.pop(); namespace; namespace = stale.pop()) {
        try {
          await this.#apply(namespace, trustFile);
        } catch (error) {
          if (!hasStatus(error, 404)) failures.set(namespace, `namespace ${namespace}: ${messageOf(error)}`);
        }
      }
    };
    await Promise.all(Array.from({ length: WRITES_AT_ONCE }, work));
    if (failures.size === 0) return;
    // No pod starts without a copy, so only an old one can be broken by a rotation.
    for (const [namespace, error] of failures) {
      if (this.cache.get(ConfigMap, namespace, TRUST_CONFIG_MAP)) throw new Error(error);
    }
    log.warn(`cannot write the ${this.name}`, { error: failures.values().next().value, namespaces: failures.size });
    this.repairSoon(RETRY_DELAY_MS);
  }

  /** Server-side apply, since RBAC can confine that to one name, which it cannot do for a create. */
  async #apply(namespace: string, trustFile: string): Promise<void> {
    const path = `${pathOf(ConfigMap, namespace, TRUST_CONFIG_MAP)}?fieldManager=postern&force=true`;
    const metadata = { name: TRUST_CONFIG_MAP, labels: { "app.kubernetes.io/name": "openservicemesh.io" } };
    const body = { apiVersion: "v1", kind: "ConfigMap", metadata, data: { [TRUST_KEY]: trustFile } };
    this.observe(
      await this.options.api.call<ApiObject>("PATCH", path, { body, contentType: "application/apply-patch+yaml" }),
    );
  }
}
