// Debian builds Prometheus without Kubernetes discovery. This lists the pods in its place, over HTTP discovery and with
// the same meta labels, so that the chart's relabelling decides what is scraped, as it does in a cluster.
import { createServer, type Server } from "node:http";
import type { V1Pod } from "@kubernetes/client-node";
import { parse, stringify } from "yaml";
import type { KubernetesApi } from "../../../controller/store/kubernetes/api.ts";

export function withHttpDiscovery(configuration: string, url: string): string {
  const config = parse(configuration);
  config.scrape_configs = config.scrape_configs.map(
    ({ kubernetes_sd_configs: [{ namespaces, selectors }], ...job }) => {
      const query = new URLSearchParams({ namespace: namespaces?.names[0] ?? "", selector: selectors[0].label });
      return { ...job, http_sd_configs: [{ url: `${url}/?${query}`, refresh_interval: "1s" }] };
    },
  );
  return stringify(config);
}

export function podDiscovery(api: KubernetesApi): Server {
  return createServer((request, response) => {
    const query = new URLSearchParams(request.url!.slice(1));
    const namespace = query.get("namespace");
    api.items<V1Pod>(namespace ? `/api/v1/namespaces/${namespace}/pods` : "/api/v1/pods", query.get("selector")!).then(
      (pods) => response.setHeader("content-type", "application/json").end(JSON.stringify(pods.flatMap(targetsOf))),
      () => response.writeHead(502).end(),
    );
  });
}

/** One target for each port of each container, or for the container when it has none. */
function targetsOf({ metadata = {}, spec, status = {} }: V1Pod): object[] {
  if (!status.podIP) return [];
  const owner = metadata.ownerReferences?.find(({ controller }) => controller);
  const named = (prefix: string, values: object = {}) =>
    Object.entries(values).map(([key, value]) => [
      `__meta_kubernetes_${prefix}${key.replace(/\W/g, "_")}`,
      value ?? "",
    ]);
  const labels = [
    ...named("", { namespace: metadata.namespace }),
    ...named("pod_", { name: metadata.name, ip: status.podIP, phase: status.phase }),
    ...named("pod_controller_", { kind: owner?.kind, name: owner?.name }),
    ...named("pod_label_", metadata.labels),
    ...named("pod_annotation_", metadata.annotations),
  ];
  return [...spec!.containers, ...(spec!.initContainers ?? [])].flatMap(({ ports }) =>
    (ports ?? [undefined]).map((port) => ({
      targets: [port ? `${status.podIP}:${port.containerPort}` : status.podIP],
      labels: Object.fromEntries([...labels, ...named("pod_container_port_", { name: port?.name })]),
    })),
  );
}
