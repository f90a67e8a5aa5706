// The mesh as its sidecars would see it, compiled by the controller's own code.
import { ConfigCompiler } from "../../controller/config/compiler.ts";
import type { StoreReader } from "../../controller/store/store.ts";
import { findWorkload, listWorkloads, type MeshWorkload } from "../../controller/store/workloads.ts";
import { closest } from "../../shared/api/spelling.ts";
import type { ProxyConfig } from "../../shared/protocol/config.ts";
import { DEFAULT_TELEMETRY } from "../../shared/protocol/telemetry.ts";
import { splitName } from "../name.ts";

/** Without the broken file an answer would be for another mesh, such as one that is permissive by default. */
export function requireValidManifests(store: StoreReader & { errors?: readonly string[] }): void {
  if (store.errors?.length) throw new Error("the manifests have errors; mend them first");
}

export class CompiledMesh {
  readonly store: StoreReader;
  readonly compiler: ConfigCompiler;

  constructor(store: StoreReader) {
    requireValidManifests(store);
    this.store = store;
    this.compiler = new ConfigCompiler(store);
  }

  /** `name` is `<namespace>/<pod>`, or a pod in the namespace `default`. */
  workload(name: string): MeshWorkload {
    const [namespace, pod] = splitName(name);
    const workload = findWorkload(this.store, namespace, pod);
    if (workload) return workload;
    const meant = closest(
      `${namespace}/${pod}`,
      listWorkloads(this.store).map(({ key }) => key),
    );
    throw new Error(`there is no pod ${namespace}/${pod}${meant ? `; did you mean ${meant}?` : ""}`);
  }

  configOf(workload: MeshWorkload): ProxyConfig {
    return this.compiler.compile(workload, DEFAULT_TELEMETRY);
  }
}
