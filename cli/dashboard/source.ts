// Where the dashboard finds a mesh's proxies and roots.
import type { StoreReader } from "../../controller/store/store.ts";
import { listWorkloads, type MeshWorkload } from "../../controller/store/workloads.ts";
import { appOf } from "../../controller/telemetry/kuma.ts";
import { MeshRootCertificate, roleOf } from "../../shared/api/mesh-root-certificate.ts";
import type { MeshSource, RootView } from "./snapshot.ts";

export interface SourceOptions {
  title: string;
  /** All of them when absent. */
  namespaces: string[] | undefined;
  getFromSidecar(proxy: MeshWorkload, path: string): Promise<{ status: number; body: string }>;
}

export function meshSource(store: StoreReader, { title, namespaces, getFromSidecar }: SourceOptions): MeshSource {
  // The admin port answers whether or not the namespace has metrics turned on.
  async function scrape(workload: MeshWorkload): Promise<string> {
    const { status, body } = await getFromSidecar(workload, "/stats/prometheus");
    if (status !== 200) throw new Error(`its sidecar answered ${status}`);
    return body;
  }
  return {
    title,
    proxies: () =>
      listWorkloads(store)
        .filter(({ meshed, live, namespace }) => meshed && live && store.monitors(namespace))
        .filter(({ namespace }) => namespaces?.includes(namespace) ?? true)
        .map((workload) => ({
          namespace: workload.namespace,
          pod: workload.pod,
          app: appOf(workload),
          scrape: () => scrape(workload),
        })),
    roots: () =>
      store
        .list(MeshRootCertificate, store.controlPlaneNamespace)
        .map(rootView)
        .sort((a, b) => a.name.localeCompare(b.name)),
  };
}

function rootView(root: MeshRootCertificate): RootView {
  const { state, rootId, expiresAt, acknowledgedProxies, liveProxies, waitingFor = [], conditions } = root.status ?? {};
  const role = roleOf(root);
  return {
    name: root.metadata.name,
    id: rootId,
    role,
    state,
    acknowledged: acknowledgedProxies,
    total: liveProxies,
    notAfter: expiresAt,
    settled: state === (role === "passive" ? "trusted" : role),
    failed: state === "error",
    waitingFor: waitingFor.map(({ name }) => name),
    message: conditions?.find(({ status }) => status === "False")?.message,
  };
}
