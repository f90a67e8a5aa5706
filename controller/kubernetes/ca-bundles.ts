// Keeps the webhooks' caBundles equal to the trusted roots, whoever overwrites them.
import { z } from "zod";
import { defineForeignKind } from "../../shared/api/kind.ts";
import { type ApiObject, pathOf } from "../store/kubernetes/api.ts";
import { type CopyOptions, TrustCopy } from "./trust-copy.ts";

function webhookKind(kind: string) {
  return defineForeignKind({
    group: "admissionregistration.k8s.io",
    version: "v1",
    kind,
    plural: `${kind.toLowerCase()}s`,
    namespaced: false,
    fields: {
      webhooks: z
        .array(z.object({ name: z.string(), clientConfig: z.object({ caBundle: z.string().default("") }) }))
        .default([]),
    },
  });
}

export const InjectorConfiguration = webhookKind("MutatingWebhookConfiguration");
export const ValidatorConfiguration = webhookKind("ValidatingWebhookConfiguration");

export class CaBundle extends TrustCopy {
  readonly name: string;
  readonly settleMs = 2000;
  readonly #kind: typeof InjectorConfiguration;
  readonly #configuration: string;

  constructor(options: CopyOptions, kind: typeof InjectorConfiguration, configuration: string) {
    super(options, kind, configuration);
    this.name = `caBundle of ${configuration}`;
    this.#kind = kind;
    this.#configuration = configuration;
  }

  /** Whether the API server has been given these roots. */
  holds(pem: string): boolean {
    return this.#stale(pem).length === 0;
  }

  #stale(pem: string): { name: string; clientConfig: { caBundle: string } }[] {
    const webhooks = this.cache.get(this.#kind, "", this.#configuration)?.webhooks ?? [];
    return webhooks.filter(({ clientConfig }) => clientConfig.caBundle !== btoa(pem));
  }

  protected async write({ pem }: { pem: string }, isRepair: boolean): Promise<void> {
    const { api, store, log } = this.options;
    const stale = this.#stale(pem);
    if (stale.length === 0) return;
    const written = await api.call<ApiObject>("PATCH", pathOf(this.#kind, "", this.#configuration), {
      body: { webhooks: stale.map(({ name }) => ({ name, clientConfig: { caBundle: btoa(pem) } })) },
      contentType: "application/strategic-merge-patch+json",
    });
    const configuration = this.observe(written);
    if (!isRepair || !configuration) return;
    const message = "the caBundle did not hold the mesh's roots, and was repaired";
    log.warn(message, { configuration: this.#configuration });
    store.recordEvent(configuration, { type: "Warning", reason: "CABundleRepaired", message });
  }
}
