// Just enough of a Kubernetes client for a few objects.
import { readFile } from "node:fs/promises";
import type { RequestOptions } from "node:https";
import { join } from "node:path";
import { messageOf } from "../../log.ts";
import { PkiError } from "../errors.ts";
import { type HttpAnswer, httpRequest, readToken } from "./http.ts";
import { once } from "./sdk.ts";

export type KubernetesApi = (method: string, path: string, body?: object, signal?: AbortSignal) => Promise<HttpAnswer>;

/** Asked for each request, since tokens expire. */
type Access = () => Promise<{ server: string; settings: RequestOptions }>;

const WHO = "the Kubernetes API";
export const POD_ACCOUNT_FOLDER = "/var/run/secrets/kubernetes.io/serviceaccount";

/** Uses the file given, else $KUBECONFIG, else the pod's own account. It never guesses an address. */
export function kubernetesApi(
  kubeconfig: string | undefined,
  accountFolder: string = POD_ACCOUNT_FOLDER,
): KubernetesApi {
  const access = kubeconfig || process.env.KUBECONFIG ? byKubeconfig(kubeconfig) : asPod(accountFolder);
  return async (method, path, body, signal) => {
    const { server, settings } = await access();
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

/** Without the client library, which doubles a process's memory and does not load on Node 20. */
function asPod(folder: string): Access {
  const read = (name: string): Promise<Buffer> =>
    readFile(join(folder, name)).catch((error: unknown) => {
      throw noCluster(messageOf(error));
    });
  return async () => {
    const { KUBERNETES_SERVICE_HOST: host, KUBERNETES_SERVICE_PORT: port = "443" } = process.env;
    if (!host) throw noCluster("this is not a pod, and KUBECONFIG is not set");
    const authorization = `Bearer ${readToken("the pod's token", await read("token"))}`;
    const server = `https://${host.includes(":") ? `[${host}]` : host}:${port}`;
    return { server, settings: { ca: await read("ca.crt"), headers: { authorization } } };
  };
}

function byKubeconfig(file: string | undefined): Access {
  const load = once(async () => {
    if (Number.parseInt(process.versions.node, 10) < 22) {
      throw noCluster("reading a kubeconfig needs Node 22 or newer; a pod's own account does not");
    }
    const config = new (await import("@kubernetes/client-node")).KubeConfig();
    try {
      if (file) config.loadFromFile(file);
      else config.loadFromDefault();
    } catch (error) {
      // A YAML error goes on to quote the file, which holds credentials.
      throw noCluster(messageOf(error).split("\n")[0]!);
    }
    return config;
  });
  return async () => {
    const config = await load();
    const server = config.getCurrentCluster()?.server;
    if (!server) throw noCluster("the kubeconfig has no current cluster");
    const settings: RequestOptions = {};
    await config.applyToHTTPSOptions(settings);
    return { server, settings };
  };
}

function noCluster(why: string): PkiError {
  return new PkiError("ISSUER_MISCONFIGURED", `cannot find a cluster: ${why}`);
}
