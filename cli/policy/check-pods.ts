import type { MeshWorkload } from "../../controller/store/workloads.ts";
import { allow, deny, type Verdict } from "../../shared/policy/verdict.ts";
import type { InboundPort } from "../../shared/protocol/config.ts";
import { atPort } from "./explain.ts";
import type { CompiledMesh } from "./mesh.ts";

/** What `source` may send to each port of `target`. */
export function checkPods(
  mesh: CompiledMesh,
  source: MeshWorkload,
  target: MeshWorkload,
): (Verdict & { subject: string })[] {
  const subject = `${source.key} → ${target.key}`;
  if (!target.meshed) throw new Error(`${target.key} has no sidecar, so no policy guards it`);
  const { inbound } = mesh.configOf(target);
  if (inbound.length === 0)
    return [{ subject, ...deny(`no Service of the mesh selects ${target.key}`, "add a Service for its port") }];
  return inbound.map((port) => ({ subject: `${subject} port ${port.targetPort}`, ...onPort(source, port) }));
}

function onPort(source: MeshWorkload, port: InboundPort): Verdict {
  const whole = atPort(source, port, undefined);
  const grants = source.meshed ? port.access.grants.filter(({ sources }) => sources.includes(source.account)) : [];
  const routes = grants.flatMap((grant) => grant.routes ?? []);
  if (whole.decision === "allowed" || routes.length === 0) return whole;
  const described = routes.map(({ name, methods, pathRegex, headers }) =>
    [
      methods.join(",") || "*",
      pathRegex,
      ...Object.entries(headers).map(([header, value]) => `${header}=${value}`),
      `(${name})`,
    ].join(" "),
  );
  return allow(`these HTTP routes are granted: ${described.join("; ")}`, whole.resources);
}
