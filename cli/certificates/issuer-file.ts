// Any issuer that a mesh can have, described in the same way: by a MeshRootCertificate and its Secrets.
import type { IssuerContext } from "../../controller/issuers/context.ts";
import { openIssuer } from "../../controller/issuers/index.ts";
import { openService } from "../../controller/issuers/services.ts";
import { Secret } from "../../shared/api/core.ts";
import type { Kind, Resource } from "../../shared/api/kind.ts";
import { readManifests } from "../../shared/api/manifests.ts";
import { MeshRootCertificate } from "../../shared/api/mesh-root-certificate.ts";
import type { Logger } from "../../shared/log.ts";
import { fingerprint } from "../../shared/pki/certificate.ts";
import type { Issuer } from "../../shared/pki/issuer.ts";

export async function openIssuerFile(path: string, content: Uint8Array, log: Logger): Promise<Issuer> {
  const kinds = [MeshRootCertificate, Secret];
  const { manifests, errors } = readManifests(content, { kinds, controlPlaneNamespace: "osm-system" });
  if (errors.length > 0) throw new Error(errors.map(({ line, message }) => `${path}:${line}: ${message}`).join("\n"));
  const all = <T extends Resource>(kind: Kind<T>): T[] =>
    manifests.filter((each) => each.kind === kind).map(({ resource }) => resource as T);
  const [root, ...others] = all(MeshRootCertificate);
  if (!root || others.length > 0) throw new Error(`${path} must hold exactly one MeshRootCertificate`);

  const readOnly = (): never => {
    throw new Error(`${path} is only read`);
  };
  const context: IssuerContext = {
    store: {
      async fetch(kind, namespace, name) {
        const named = all(kind).filter(({ metadata }) => metadata.name === name);
        // One that names no namespace is read as being in `default`.
        const within = (wanted: string) => named.find(({ metadata }) => metadata.namespace === wanted);
        const found = within(namespace) ?? within("default");
        // cert-manager's bundle is the one Secret that may be absent.
        if (found || root.spec.provider.certManager) return found;
        throw new Error(`${path} does not hold the ${kind.kind} ${namespace}/${name}, which its issuer needs`);
      },
      createIfAbsent: readOnly,
      delete: readOnly,
    },
    namespace: root.metadata.namespace,
    trustDomain: root.spec.trustDomain,
    spiffeEnabled: false,
    mayCreateRoot: false,
    log,
  };
  const { provider } = root.spec;
  // A service is not held to a mesh's demands here: it need sign neither workloads' names nor client certificates.
  if (!provider.tresor && !provider.azureKeyVault) return openService(provider, context);
  const issuer = await openIssuer(provider, context);
  return { ...issuer, name: `${issuer.name} ${fingerprint((await issuer.roots())[0]!).slice(0, 8)}` };
}
