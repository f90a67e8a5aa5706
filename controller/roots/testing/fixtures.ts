import { MeshRootCertificate } from "../../../shared/api/mesh-root-certificate.ts";
import { firstState, type Party, type Wish } from "../decide.ts";
import type { Root, RootState } from "../state.ts";

export function root(id: string, name = id): Root {
  const provider = { tresor: { ca: { secretRef: { name } } } };
  return {
    id,
    name,
    pem: "",
    trustDomain: "cluster.local",
    spiffeEnabled: true,
    provider,
    notBefore: 0,
    notAfter: 9e12,
  };
}

/** The first signs. */
export function wish(...ids: string[]): Wish {
  return { signer: ids[0]!, roots: ids.map((id) => root(id)) };
}

export function settled(id: string, now = 1): RootState {
  return firstState(wish(id), [], now);
}

export function proxy(name: string, epoch: number, ...presents: string[]): Party {
  return { kind: "proxy", name, epoch, presents };
}

export function mrc(name: string, role: string, spec: object = {}): MeshRootCertificate {
  const { apiVersion, kind, schema } = MeshRootCertificate;
  const metadata = { name, namespace: "osm-system" };
  return schema.parse({ apiVersion, kind, metadata, spec: { role, provider: root(name).provider, ...spec } });
}
