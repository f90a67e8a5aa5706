// Just enough of a Kubernetes client for a few objects.
import type { RequestOptions } from "node:https";
import { messageOf } from "../../log.ts";
import { PkiError } from "../errors.ts";
import { type HttpAnswer, httpRequest } from "./http.ts";
import { once } from "./sdk.ts";

export type KubernetesApi = (method: string, path: string, body?: object, signal?: AbortSignal) => Promise<HttpAnswer>;

const WHO = "the Kubernetes API";

/** Uses the file given, else $KUBECONFIG, else the pod's own account. It never guesses an address. */
export function kubernetesApi(kubeconfig: string | undefined): KubernetesApi {
  const load = once(async () => {
    const config = new (await import("@kubernetes/client-node")).KubeConfig();
    try {
      if (kubeconfig) config.loadFromFile(kubeconfig);
      else if (process.env.KUBECONFIG) config.loadFromDefault();
      else if (process.env.KUBERNETES_SERVICE_HOST) config.loadFromCluster();
      else throw new Error("this is not a pod, and KUBECONFIG is not set");
    } catch (error) {
      // A YAML error goes on to quote the file, which holds credentials.
      const why = messageOf(error).split("\n")[0];
      throw new PkiError("ISSUER_MISCONFIGURED", `cannot find a cluster: ${why}`);
    }
    return config;
  });

  return async (method, path, body, signal) => {
    const config = await load();
    const server = config.getCurrentCluster()?.server;
    if (!server) throw new PkiError("ISSUER_MISCONFIGURED", "the kubeconfig has no current cluster");
    // Applied each time, since tokens expire.
    const settings: RequestOptions = {};
    await config.applyToHTTPSOptions(settings);
    const { headers, ...tls } = settings;
    return httpRequest(WHO, new URL(server.replace(/\/$/, "") + path), {
      method,
      headers: { ...(headers as Record<string, string>), "content-type": "application/json" },
      body: body && JSON.stringify(body),
      tls,
      signal,
    });
  };
}
