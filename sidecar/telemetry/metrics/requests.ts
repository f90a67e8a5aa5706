// OSM's two request metrics: outbound HTTP, by the pod that answered.
import type { ProxyConfig, WorkloadName } from "../../../shared/protocol/config.ts";
import type { Exchange } from "../../exchange/exchange.ts";
import type { Family, Labels } from "./exposition.ts";
import { DEPARTED_MS, IDLE_MS, type Series, SeriesTable, statusSamples } from "./series.ts";

export const MAX_DESTINATIONS = 500;

const UNKNOWN: WorkloadName = { namespace: "unknown", kind: "unknown", name: "unknown", pod: "unknown" };

const keyOf = ({ namespace, kind, name, pod }: WorkloadName): string => `${namespace}/${kind}/${name}/${pod}`;

function labelsOf(side: "source" | "destination", { namespace, kind, name, pod }: WorkloadName): Labels {
  return { [`${side}_namespace`]: namespace, [`${side}_kind`]: kind, [`${side}_name`]: name, [`${side}_pod`]: pod };
}

export class RequestMetrics {
  readonly table = new SeriesTable(MAX_DESTINATIONS, "destination_pod");
  /** Saves building and hashing a key for each request. */
  readonly #keys = new WeakMap<WorkloadName, string>();

  record({ endpoint, cluster, status, startedAt, endedAt }: Exchange): void {
    const service = cluster?.service;
    // What leaves the mesh is counted by cluster only.
    if (cluster && !service) return;
    const destination =
      endpoint?.spec ??
      (service ? { namespace: service.namespace, kind: "Service", name: service.name, pod: UNKNOWN.pod } : UNKNOWN);
    let key = this.#keys.get(destination);
    if (key === undefined) {
      key = keyOf(destination);
      this.#keys.set(destination, key);
    }
    const series = this.table.find(key, endedAt) ?? this.table.add(key, labelsOf("destination", destination), endedAt);
    series.answered(status, endedAt - startedAt);
  }

  expire(now: number, services: ProxyConfig["services"]): void {
    let pods: Set<string> | undefined;
    this.table.expire(({ usedAt, labels }) => {
      if (now - usedAt < DEPARTED_MS) return false;
      if (labels.destination_pod === UNKNOWN.pod) return now - usedAt >= IDLE_MS;
      pods ??= new Set(
        Object.values(services).flatMap(({ endpoints }) =>
          endpoints.map(({ namespace, pod }) => `${namespace}/${pod}`),
        ),
      );
      return !pods.has(`${labels.destination_namespace}/${labels.destination_pod}`);
    });
  }

  families(self: WorkloadName): Family[] {
    const source = labelsOf("source", self);
    const labels = (series: Series): Labels => ({ ...source, ...series.labels });
    const name = "osm_request_duration_ms";
    return [
      this.table.family(
        { name: "osm_request_total", type: "counter", help: "HTTP requests made by the app." },
        (series) => statusSamples(series, labels(series)),
      ),
      this.table.family(
        { name, type: "histogram", help: "Time from a request's start to its answer's end." },
        (series) => series.durations.samples(name, labels(series)),
      ),
    ];
  }
}
