// Who a sidecar is: the API server vouches for its token, and its pod must still be there.
import { Namespace, Pod } from "../../../shared/api/core.ts";
import { type Store, TokenRefused } from "../store.ts";
import { type MeshWorkload, workloadOf } from "../workloads.ts";
import type { KubernetesApi } from "./api.ts";

/** A token for this audience is of no use against the API server, and the other way round. */
export const TOKEN_AUDIENCE = "postern.mesh";

interface TokenReview {
  status: {
    authenticated?: boolean;
    audiences?: string[];
    error?: string;
    user?: { username?: string; extra?: Record<string, string[]> };
  };
}

export async function authenticate(api: KubernetesApi, store: Store, token: string): Promise<MeshWorkload> {
  if (!token.trim()) throw new TokenRefused("the token is empty");
  const { status } = await api.call<TokenReview>("POST", "/apis/authentication.k8s.io/v1/tokenreviews", {
    body: { spec: { token: token.trim(), audiences: [TOKEN_AUDIENCE] } },
  });
  if (!status.authenticated)
    throw new TokenRefused(`the API server refuses the token: ${status.error ?? "it is unknown"}`);
  if (!status.audiences?.includes(TOKEN_AUDIENCE))
    throw new TokenRefused(`the token is not for the audience ${TOKEN_AUDIENCE}`);

  const [, namespace, account] = /^system:serviceaccount:([^:]+):([^:]+)$/.exec(status.user?.username ?? "") ?? [];
  const name = status.user?.extra?.["authentication.kubernetes.io/pod-name"]?.[0];
  const uid = status.user?.extra?.["authentication.kubernetes.io/pod-uid"]?.[0];
  if (!namespace || !name || !uid) throw new TokenRefused("the token is not bound to a pod");

  // The API server goes on accepting a token for a while after its pod has gone, and our cache may lag too.
  const pod = await store.fetch(Pod, namespace, name);
  const workload = pod && workloadOf(pod);
  const refuse = (why: string) => new TokenRefused(`pod ${namespace}/${name} ${why}`);
  if (workload?.uid !== uid || workload.serviceAccount !== account) throw refuse("no longer exists");
  if (!workload.live) throw refuse("has finished");
  if (!workload.meshed) throw refuse("has no sidecar");
  if (!store.monitors(namespace)) await store.fetch(Namespace, "", namespace);
  if (!store.monitors(namespace)) throw refuse(`is outside the mesh; run: postern namespace add ${namespace}`);
  return workload;
}
