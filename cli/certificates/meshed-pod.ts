import { PROXY_UUID_LABEL } from "../../shared/api/labels.ts";
import { jsonOf, statusError } from "../../shared/pki/issuers/http.ts";
import { kubernetesApi } from "../../shared/pki/issuers/kubernetes-api.ts";

/**
 * On a first install Helm may create the gateway's pods before the injector's webhook. Such a pod would reach apps in
 * plaintext for as long as it lived, so it deletes itself, and the one that replaces it is injected.
 */
export async function requireSidecar(pod: string): Promise<void> {
  const [namespace = "", name = ""] = pod.split("/").map(encodeURIComponent);
  const path = `/api/v1/namespaces/${namespace}/pods/${name}`;
  const api = kubernetesApi(undefined);
  const call = async (method: string): Promise<Record<string, string>> => {
    const answer = await api(method, path);
    if (answer.status >= 300) throw statusError("the Kubernetes API", answer, "");
    return jsonOf<{ metadata: { labels?: Record<string, string> } }>(answer).metadata?.labels ?? {};
  };
  if ((await call("GET"))[PROXY_UUID_LABEL]) return;
  await call("DELETE");
  throw new Error(`pod ${pod} has no sidecar, and has been deleted so that one with a sidecar takes its place`);
}
