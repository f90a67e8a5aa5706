// How commands reach a cluster. This loads the Kubernetes client: import it inside an action.
import { existsSync, readFileSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import type { V1Deployment } from "@kubernetes/client-node";
import type { Command } from "commander";
import { parse } from "yaml";
import { CONTROLLER_NAME } from "../../controller/kubernetes/names.ts";
import { KubernetesApi, pathOf } from "../../controller/store/kubernetes/api.ts";
import { type KubernetesStore, openKubernetesStore } from "../../controller/store/kubernetes/index.ts";
import { decodeText } from "../../shared/api/manifests.ts";
import { createLogger, messageOf } from "../../shared/log.ts";

export const DEPLOYMENT = { group: "apps", version: "v1", plural: "deployments" };

export interface Cluster {
  api: KubernetesApi;
  controlPlaneNamespace: string;
}

export interface InstalledMesh {
  name: string;
  namespace: string;
  version: string;
  /** Absent when the chart was applied without Helm. */
  release?: { name: string; namespace: string };
  deployment: V1Deployment;
}

/** The flag, else OSM's settings file, else the default. */
export function controlPlaneNamespace(command: Command): string {
  const { osmNamespace } = command.optsWithGlobals();
  const file = process.env.OSM_CONFIG ?? join(homedir(), ".osm/config.yaml");
  if (command.getOptionValueSourceWithGlobals("osmNamespace") !== "default" || !existsSync(file)) return osmNamespace;
  return parse(decodeText(readFileSync(file)))?.install?.namespace ?? osmNamespace;
}

export function connect(command: Command): Cluster {
  return { api: findApi(command), controlPlaneNamespace: controlPlaneNamespace(command) };
}

function findApi(command: Command): KubernetesApi {
  try {
    return new KubernetesApi();
  } catch (error) {
    if (!command.options.some(({ long }) => long === "--local")) throw error;
    throw new Error(`${messageOf(error)}; for a local mesh, give --local DIR`, { cause: error });
  }
}

function meshOf(deployment: V1Deployment): InstalledMesh {
  const { namespace = "", labels = {}, annotations = {} } = deployment.metadata ?? {};
  const release = annotations["meta.helm.sh/release-name"];
  return {
    name: labels.meshName ?? "osm",
    namespace,
    version: labels["app.kubernetes.io/version"] ?? "unknown",
    release: release
      ? { name: release, namespace: annotations["meta.helm.sh/release-namespace"] ?? namespace }
      : undefined,
    deployment,
  };
}

export async function listMeshes(api: KubernetesApi): Promise<InstalledMesh[]> {
  return (await api.items<V1Deployment>(pathOf(DEPLOYMENT), `app=${CONTROLLER_NAME}`)).map(meshOf);
}

/** The mesh in the control plane's namespace, which must have that name if one is given. */
export async function findMesh({ api, controlPlaneNamespace }: Cluster, name?: string): Promise<InstalledMesh> {
  const deployment = await api.find<V1Deployment>(pathOf(DEPLOYMENT, controlPlaneNamespace, CONTROLLER_NAME));
  if (!deployment) {
    throw new Error(
      `no mesh is installed in namespace ${controlPlaneNamespace}; run postern install, or give --osm-namespace`,
    );
  }
  const mesh = meshOf(deployment);
  if (name && name !== mesh.name)
    throw new Error(`the mesh in namespace ${mesh.namespace} is named ${mesh.name}, not ${name}`);
  return mesh;
}

/** The mesh's resources, watched with the user's own rights. It never leads. Close it when done. */
export async function openClusterStore(command: Command): Promise<KubernetesStore> {
  const cluster = connect(command);
  const log = createLogger("cli");
  log.level = command.optsWithGlobals().verbose ? "debug" : "error";
  return openKubernetesStore({ ...cluster, meshName: (await findMesh(cluster)).name, log });
}
