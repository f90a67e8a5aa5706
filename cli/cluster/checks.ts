// The tests behind `postern check`. They only read, or write as a dry run.
import type { V1CustomResourceDefinition, V1Pod } from "@kubernetes/client-node";
import { wantsSidecar } from "../../controller/admission/annotations.ts";
import { isSidecar } from "../../controller/admission/containers.ts";
import { CRD, TRUST_CONFIG_MAP } from "../../controller/kubernetes/names.ts";
import { type ApiObject, pathOf } from "../../controller/store/kubernetes/api.ts";
import { LEASE, LEASE_NAME, type Lease } from "../../controller/store/kubernetes/lease.ts";
import { readObject } from "../../controller/store/kubernetes/watch.ts";
import { ConfigMap, Namespace, Pod } from "../../shared/api/core.ts";
import { CLUSTER_KINDS } from "../../shared/api/kinds.ts";
import { MONITORED_BY_LABEL, PROXY_UUID_LABEL } from "../../shared/api/labels.ts";
import { MeshRootCertificate } from "../../shared/api/mesh-root-certificate.ts";
import { messageOf } from "../../shared/log.ts";
import { VERSION } from "../../shared/version.ts";
import { type Cluster, findMesh, type InstalledMesh } from "./connect.ts";

export interface CheckResult {
  name: string;
  result: "ok" | "warning" | "failed";
  detail: string;
  fix?: string;
}

type Finding = Omit<CheckResult, "name">;
type Installation = Cluster & { mesh: InstalledMesh };

const OLDEST_MINOR = 29;
const ROOT_WARNING_MS = 30 * 24 * 3600 * 1000;
/** Well over the Lease's duration, since this machine's clock may be off. */
const STALE_LEASE_MS = 60_000;
const MAX_NAMES = 5;

const ok = (detail: string): Finding => ({ result: "ok", detail });
const warning = (detail: string, fix: string): Finding => ({ result: "warning", detail, fix });
const failed = (detail: string, fix: string): Finding => ({ result: "failed", detail, fix });

function some(names: string[]): string {
  const more = names.length > MAX_NAMES ? ` and ${names.length - MAX_NAMES} more` : "";
  return names.slice(0, MAX_NAMES).join(", ") + more;
}

function readLogs({ controlPlaneNamespace }: Cluster): string {
  return `see why with: kubectl logs -n ${controlPlaneNamespace} -l app=osm-controller`;
}

async function kubernetes({ api }: Cluster): Promise<Finding> {
  const { gitVersion, minor } = await api.call<{ gitVersion: string; minor: string }>("GET", "/version");
  if (Number.parseInt(minor, 10) >= OLDEST_MINOR) return ok(`${gitVersion} at ${api.server}`);
  return failed(`${gitVersion} has no native sidecars`, `upgrade the cluster to 1.${OLDEST_MINOR} or newer`);
}

async function crds({ api }: Installation): Promise<Finding> {
  const kinds = CLUSTER_KINDS.filter((kind) => kind.crd);
  const missing: string[] = [];
  for (const { plural, group, version } of kinds) {
    const crd = await api.find<V1CustomResourceDefinition>(pathOf(CRD, "", `${plural}.${group}`));
    if (!crd?.spec.versions.some(({ name, served }) => name === version && served)) missing.push(`${plural}.${group}`);
  }
  return missing.length > 0
    ? failed(`missing: ${some(missing)}`, "postern mesh upgrade")
    : ok(`all ${kinds.length} are served`);
}

async function controller(installation: Installation): Promise<Finding> {
  const { deployment, version, namespace } = installation.mesh;
  const [ready, wanted] = [deployment.status?.readyReplicas ?? 0, deployment.spec?.replicas ?? 0];
  const detail = `${ready} of ${wanted} replicas are ready, version ${version}`;
  if (wanted === 0) return failed(detail, `kubectl scale deployment osm-controller -n ${namespace} --replicas=1`);
  if (ready < wanted) return (ready === 0 ? failed : warning)(detail, readLogs(installation));
  return version === VERSION ? ok(detail) : warning(`${detail}; this program is ${VERSION}`, "postern mesh upgrade");
}

async function leader(installation: Installation): Promise<Finding> {
  const lease = await installation.api.find<Lease>(pathOf(LEASE, installation.controlPlaneNamespace, LEASE_NAME));
  const { holderIdentity, renewTime = "" } = lease?.spec ?? {};
  if (holderIdentity && Date.now() - Date.parse(renewTime) < STALE_LEASE_MS) return ok(holderIdentity);
  return failed("no replica holds the Lease, so roots and statuses stand still", readLogs(installation));
}

async function roots({ api, controlPlaneNamespace }: Installation): Promise<Finding> {
  const all = await api.items<MeshRootCertificate>(pathOf(MeshRootCertificate, controlPlaneNamespace));
  const describe = `kubectl describe mrc -n ${controlPlaneNamespace}`;
  const broken = all.find(({ status }) => status?.state === "error");
  const why = broken?.status?.conditions?.find(({ status }) => status === "False")?.message;
  if (broken) return failed(`${broken.metadata.name}: ${why}`, describe);
  const signer = all.find(({ status }) => status?.state === "active" || status?.state === "issuing");
  if (!signer?.status?.expiresAt) return failed("no root is signing", describe);
  const detail = `${signer.metadata.name} signs, and expires at ${signer.status.expiresAt}`;
  const left = Date.parse(signer.status.expiresAt) - Date.now();
  return left > ROOT_WARNING_MS ? ok(detail) : (left > 0 ? warning : failed)(detail, "postern rotate");
}

async function resources({ api }: Installation): Promise<Finding> {
  for (const kind of CLUSTER_KINDS.filter(({ crd }) => crd)) {
    for (const object of await api.items<ApiObject>(pathOf(kind))) {
      const problems = readObject(kind, object);
      const { name, namespace } = object.metadata;
      if (typeof problems !== "string") continue;
      return failed(
        `${kind.kind} ${namespace}/${name} is ignored: ${problems}`,
        `kubectl edit ${kind.plural}.${kind.group} ${name} -n ${namespace}`,
      );
    }
  }
  return ok("all are valid");
}

async function validator(installation: Installation): Promise<Finding> {
  const { apiVersion, kind } = MeshRootCertificate;
  // It fits the CRD, so only the webhook can refuse it.
  const body = { apiVersion, kind, metadata: { name: "postern-check" }, spec: { role: "inactive", provider: {} } };
  const path = `${pathOf(MeshRootCertificate, installation.controlPlaneNamespace)}?dryRun=All`;
  const refusal = await installation.api.call("POST", path, { body }).then(() => undefined, messageOf);
  if (!refusal)
    return failed("an invalid resource was accepted, so the webhook is not registered", "postern mesh upgrade");
  return refusal.includes("denied the request")
    ? ok("it refuses an invalid resource")
    : failed(refusal, webhookFix(installation));
}

function webhookFix(installation: Installation): string {
  return `let the API server reach the controller's port 9090; for a certificate error, ${readLogs(installation)}`;
}

async function meshedNamespaces({ api, mesh }: Installation): Promise<Namespace[]> {
  const objects = await api.items<ApiObject>(pathOf(Namespace), `${MONITORED_BY_LABEL}=${mesh.name}`);
  return objects
    .map((object) => readObject(Namespace, object) as Namespace)
    .filter(({ metadata }) => !metadata.deletionTimestamp);
}

function scopeOf({ mesh }: Installation) {
  return { meshName: mesh.name, controlPlaneNamespace: mesh.namespace };
}

async function injector(installation: Installation): Promise<Finding> {
  const { api } = installation;
  const body = {
    metadata: { name: "postern-check", annotations: { "openservicemesh.io/sidecar-injection": "enabled" } },
    spec: { containers: [{ name: "app", image: "app" }] },
  };
  const namespaces = (await meshedNamespaces(installation)).filter((namespace) =>
    wantsSidecar(body, namespace, scopeOf(installation)),
  );
  if (namespaces.length === 0) return warning("no namespace is in the mesh", "postern namespace add NAMESPACE");
  for (const { metadata } of namespaces) {
    const { name, labels } = metadata;
    const security = "pod-security.kubernetes.io/enforce";
    if ((labels[security] ?? "privileged") !== "privileged") {
      const fix = `kubectl label namespace ${name} ${security}=privileged --overwrite`;
      return failed(`Pod Security in ${name} forbids the init step, which needs NET_ADMIN`, fix);
    }
    if (!(await api.find(pathOf(ConfigMap, name, TRUST_CONFIG_MAP)))) {
      return failed(`${name} has no ${TRUST_CONFIG_MAP} ConfigMap, so its pods cannot start`, readLogs(installation));
    }
  }
  const path = `${pathOf(Pod, namespaces[0]!.metadata.name)}?dryRun=All`;
  const pod = await api.call<V1Pod>("POST", path, { body }).catch(messageOf);
  if (typeof pod === "string") {
    return pod.includes("failed calling webhook")
      ? failed(pod, webhookFix(installation))
      : warning(`a trial pod was refused: ${pod}`, "create a pod by hand, and see that it gets a sidecar");
  }
  if (pod.metadata?.labels?.[PROXY_UUID_LABEL]) return ok("a new pod gets a sidecar");
  return failed("a new pod gets no sidecar, so the webhook is not registered", "postern mesh upgrade");
}

async function sidecars(installation: Installation): Promise<Finding> {
  const [meshed, unready, bare]: [string[], string[], string[]] = [[], [], []];
  for (const namespace of await meshedNamespaces(installation)) {
    for (const pod of await installation.api.items<V1Pod>(pathOf(Pod, namespace.metadata.name))) {
      const { metadata, status } = pod;
      if (metadata?.deletionTimestamp || status?.phase === "Succeeded" || status?.phase === "Failed") continue;
      const name = `${metadata?.namespace}/${metadata?.name}`;
      const sidecar = pod.spec?.initContainers?.find(isSidecar)?.name;
      const ready = status?.initContainerStatuses?.some((container) => container.name === sidecar && container.ready);
      if (sidecar) (ready ? meshed : unready).push(name);
      else if (wantsSidecar(pod, namespace, scopeOf(installation))) bare.push(name);
    }
  }
  if (unready.length > 0)
    return failed(`not ready in ${some(unready)}`, "see why with: kubectl logs POD -n NAMESPACE -c envoy");
  if (bare.length > 0)
    return warning(`none in ${some(bare)}`, "replace these pods: kubectl rollout restart deployment -n NAMESPACE");
  return ok(`${meshed.length} are ready`);
}

export async function runChecks(cluster: Cluster): Promise<CheckResult[]> {
  const unable = (error: unknown) => failed(messageOf(error), "check KUBECONFIG, the current context and its rights");
  const first = { name: "kubernetes", ...(await kubernetes(cluster).catch(unable)) };
  if (first.result === "failed") return [first];
  const mesh = await findMesh(cluster).catch(messageOf);
  if (typeof mesh === "string")
    return [first, { name: "controller", ...failed(mesh, "postern mesh list shows what is installed") }];
  const checks = Object.entries({ crds, controller, leader, roots, resources, validator, injector, sidecars });
  const results = checks.map(async ([name, check]) => ({ name, ...(await check({ ...cluster, mesh }).catch(unable)) }));
  return [first, ...(await Promise.all(results))];
}
