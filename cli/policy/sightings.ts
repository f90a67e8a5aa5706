// Asks the running sidecars what they have seen.
import type { Command } from "commander";
import { listWorkloads } from "../../controller/store/workloads.ts";
import { messageOf } from "../../shared/log.ts";
import { TRAFFIC_REPORT_PATH, type TrafficReport } from "../../shared/protocol/policy.ts";
import { getFromSidecar } from "../sidecar-admin.ts";
import type { CompiledMesh } from "./mesh.ts";
import type { Sighting } from "./suggest.ts";

const SIDECARS_AT_ONCE = 8;

export interface Survey {
  sightings: Sighting[];
  /** When the youngest sidecar began to watch. */
  since: string | undefined;
  /** Why the sightings may not be all that there was. */
  gaps: string[];
}

export async function surveyTraffic(command: Command, mesh: CompiledMesh, namespaces: string[]): Promise<Survey> {
  const survey: Survey = { sightings: [], since: undefined, gaps: [] };
  const queue = listWorkloads(mesh.store)
    .filter(
      ({ meshed, live, namespace }) => meshed && live && (namespaces.length === 0 || namespaces.includes(namespace)),
    )
    .values();
  const ask = async (): Promise<void> => {
    for (const workload of queue) {
      const { inbound } = mesh.configOf(workload);
      if (inbound.length === 0) continue;
      try {
        const { status, body } = await getFromSidecar(command, workload, TRAFFIC_REPORT_PATH);
        if (status !== 200) throw new Error(`its sidecar answered ${status}`);
        const report: TrafficReport = JSON.parse(body);
        if (report.version !== 1) throw new Error("its sidecar is newer than this command");
        if (report.truncated) survey.gaps.push(`${workload.key} had more callers than it can remember`);
        if (!survey.since || report.since > survey.since) survey.since = report.since;
        for (const caller of report.callers) {
          const protocol = inbound.find(({ targetPort }) => targetPort === caller.port)?.protocol;
          if (protocol) survey.sightings.push({ ...caller, destination: workload.account, protocol });
        }
      } catch (error) {
        survey.gaps.push(`${workload.key} was not read: ${messageOf(error)}`);
      }
    }
  };
  await Promise.all(Array.from({ length: SIDECARS_AT_ONCE }, ask));
  return survey;
}
