// What the chart tells the controller, in one environment variable.
import { z } from "zod";
import { namespaceName, text } from "../../shared/api/fields.ts";
import type { Kind } from "../../shared/api/kind.ts";
import { MESH_CONFIG_NAME, MeshConfig } from "../../shared/api/mesh-config.ts";
import { DEFAULT_ROOT_NAME, MeshRootCertificate } from "../../shared/api/mesh-root-certificate.ts";
import { describeProblem, validate } from "../../shared/api/validate.ts";

const INSTALLATION_VARIABLE = "POSTERN_INSTALLATION";

const spec = z.record(z.string(), z.unknown());
const installation = z.object({
  namespace: namespaceName,
  meshName: text,
  image: text,
  pullPolicy: text,
  pullSecrets: z.array(z.object({ name: text })),
  injectorConfiguration: text,
  validatorConfiguration: text,
  /** The specs of the MeshConfig and the MeshRootCertificate to make when there is none. */
  meshConfig: spec,
  root: spec,
});
export type Installation = z.output<typeof installation>;

export function readInstallation(value: string | undefined = process.env[INSTALLATION_VARIABLE]): Installation {
  if (!value) throw new Error(`${INSTALLATION_VARIABLE} is not set; the chart sets it`);
  const result = installation.safeParse(JSON.parse(value));
  if (!result.success) throw new Error(`the chart does not match this image: ${z.prettifyError(result.error)}`);
  const { namespace, meshConfig, root } = result.data;
  checkPreset(MeshConfig, { metadata: { name: MESH_CONFIG_NAME, namespace }, spec: meshConfig });
  checkPreset(MeshRootCertificate, { metadata: { name: DEFAULT_ROOT_NAME, namespace }, spec: root });
  return result.data;
}

/** The controller's own writes pass no webhook, and a bad one would outlive the values that caused it. */
function checkPreset(kind: Kind, manifest: object): void {
  const result = validate(kind, { apiVersion: kind.apiVersion, kind: kind.kind, ...manifest });
  if (!result.ok)
    throw new Error(
      `the chart's values make an invalid ${kind.kind}: ${result.errors.map(describeProblem).join("; ")}`,
    );
}
