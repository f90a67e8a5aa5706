// Namespaces join and leave the mesh, and turn metrics on and off, by their labels and annotations.
import { whyExempt } from "../../controller/admission/annotations.ts";
import {
  IGNORE_LABEL,
  INJECTION_ANNOTATION,
  METRICS_ANNOTATION,
  SCRAPE_ANNOTATIONS,
} from "../../controller/kubernetes/names.ts";
import { type ApiObject, hasStatus, type KubernetesApi, pathOf } from "../../controller/store/kubernetes/api.ts";
import { Namespace, Pod } from "../../shared/api/core.ts";
import { MONITORED_BY_LABEL, PROXY_UUID_LABEL } from "../../shared/api/labels.ts";
import type { Cluster } from "./connect.ts";

type Changes = Record<string, string | null>;

export interface MeshedNamespace {
  namespace: string;
  mesh: string;
  sidecarInjection: string;
}

/** Checks every namespace before changing any, so that a slip in a list leaves nothing half done. */
async function change(
  api: KubernetesApi,
  names: string[],
  objection: (metadata: ApiObject["metadata"], mesh: string | undefined) => string | false | undefined,
  metadata: { labels?: Changes; annotations?: Changes },
): Promise<void> {
  for (const name of names) {
    const namespace = name ? await api.find<ApiObject>(pathOf(Namespace, "", name)) : undefined;
    if (!namespace) throw new Error(`namespace ${JSON.stringify(name)} does not exist`);
    const why = objection(namespace.metadata, namespace.metadata.labels?.[MONITORED_BY_LABEL]);
    if (why) throw new Error(`namespace ${name} ${why}`);
  }
  for (const name of names) await api.call("PATCH", pathOf(Namespace, "", name), { body: { metadata } });
}

export function addNamespaces(cluster: Cluster, names: string[], meshName: string, inject: boolean): Promise<void> {
  return change(
    cluster.api,
    names,
    (metadata, mesh) => {
      const why = whyExempt(metadata, cluster.controlPlaneNamespace);
      if (why) return `cannot join the mesh: ${why}`;
      return mesh !== undefined && mesh !== meshName && `is in mesh ${mesh}; remove it from that one first`;
    },
    {
      labels: { [MONITORED_BY_LABEL]: meshName },
      annotations: { [INJECTION_ANNOTATION]: inject ? "enabled" : "disabled" },
    },
  );
}

export function removeNamespace(api: KubernetesApi, name: string, meshName: string | undefined): Promise<void> {
  return change(
    api,
    [name],
    (_, mesh) => mesh && meshName && mesh !== meshName && `is in mesh ${mesh}, not ${meshName}`,
    {
      labels: { [MONITORED_BY_LABEL]: null, [IGNORE_LABEL]: null },
      annotations: { [INJECTION_ANNOTATION]: null, [METRICS_ANNOTATION]: null },
    },
  );
}

export function ignoreNamespaces(api: KubernetesApi, names: string[]): Promise<void> {
  return change(api, names, () => undefined, { labels: { [IGNORE_LABEL]: "true" } });
}

export async function listNamespaces(api: KubernetesApi, meshName?: string): Promise<MeshedNamespace[]> {
  const namespaces = await api.items<ApiObject>(pathOf(Namespace), MONITORED_BY_LABEL);
  return namespaces
    .map(({ metadata: { name, labels = {}, annotations = {} } }) => ({
      namespace: name,
      mesh: labels[MONITORED_BY_LABEL] ?? "",
      sidecarInjection: IGNORE_LABEL in labels ? "disabled (ignored)" : (annotations[INJECTION_ANNOTATION] ?? "-"),
    }))
    .filter(({ mesh }) => !meshName || mesh === meshName);
}

export async function switchMetrics(api: KubernetesApi, names: string[], on: boolean): Promise<void> {
  await change(api, names, ({ name }, mesh) => !mesh && `is not in a mesh; run: postern namespace add ${name}`, {
    annotations: { [METRICS_ANNOTATION]: on ? "enabled" : "disabled" },
  });
  // The sidecar always serves its metrics, so running pods need only the annotations.
  const annotations = Object.fromEntries(
    Object.entries(SCRAPE_ANNOTATIONS).map(([key, value]) => [key, on ? value : null]),
  );
  for (const name of names) {
    for (const { metadata } of await api.items<ApiObject>(pathOf(Pod, name), PROXY_UUID_LABEL)) {
      // A pod that is scraped on a port of its own keeps that.
      const port = metadata.annotations?.["prometheus.io/port"];
      if (port !== undefined && port !== SCRAPE_ANNOTATIONS["prometheus.io/port"]) continue;
      await api
        .call("PATCH", pathOf(Pod, name, metadata.name), { body: { metadata: { annotations } } })
        .catch((error) => {
          if (!hasStatus(error, 404)) throw error;
        });
    }
  }
}
