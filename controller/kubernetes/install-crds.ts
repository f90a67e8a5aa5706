// The chart's hook: installs or updates the CRDs that came with this image. Helm itself never updates a CRD.
import { readdirSync, readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import type { V1CustomResourceDefinition as Crd } from "@kubernetes/client-node";
import { parse } from "yaml";
import { createLogger } from "../../shared/log.ts";
import { hasStatus, KubernetesApi, pathOf } from "../store/kubernetes/api.ts";
import { CRD, CRD_OWNER_LABEL } from "./names.ts";

const FOLDER = new URL("../../../crds/", import.meta.url);
const ATTEMPTS = 120;

const log = createLogger("crds");
const api = new KubernetesApi();

function updated(present: Crd, wanted: Crd): Crd {
  // A version that objects were once stored in may not be dropped.
  const retired = present.spec.versions
    .filter(
      ({ name }) =>
        present.status?.storedVersions?.includes(name) && !wanted.spec.versions.some((v) => v.name === name),
    )
    .map((version) => ({ ...version, served: false, storage: false }));
  return {
    metadata: { ...present.metadata, labels: { ...present.metadata?.labels, ...wanted.metadata?.labels } },
    spec: { ...wanted.spec, versions: [...wanted.spec.versions, ...retired] },
  };
}

/** Resolves to whether the kind is served. */
async function write(name: string, wanted: Crd): Promise<boolean> {
  const present = await api.find<Crd>(pathOf(CRD, "", name));
  // OSM's CRDs are taken over, since its users are moving to Postern. Kuma may well be running beside it.
  if (present && wanted.spec.group === "kuma.io" && !present.metadata?.labels?.[CRD_OWNER_LABEL]) {
    log.info("leaving a CRD that belongs to Kuma", { name });
    return true;
  }
  const { status } = present
    ? await api.call<Crd>("PUT", pathOf(CRD, "", name), { body: updated(present, wanted) })
    : await api.call<Crd>("POST", pathOf(CRD), { body: wanted });
  return status?.conditions?.some(({ type, status }) => type === "Established" && status === "True") ?? false;
}

async function install(wanted: Crd): Promise<void> {
  const name = wanted.metadata?.name ?? "";
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    try {
      if (await write(name, wanted)) return log.info("CRD is up to date", { name });
    } catch (error) {
      if (!hasStatus(error, 409)) throw error;
    }
    await sleep(250);
  }
  throw new Error(`the API server has not established the CRD ${name}; see: kubectl describe crd ${name}`);
}

await Promise.all(readdirSync(FOLDER).map((file) => install(parse(readFileSync(new URL(file, FOLDER), "utf8")))));
api.close();
