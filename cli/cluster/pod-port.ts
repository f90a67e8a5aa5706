// Requests to a port that a pod serves on loopback, through the API server's port forwarding.
import { type IncomingMessage, request } from "node:http";
import type { Socket } from "node:net";
import { Duplex, PassThrough } from "node:stream";
import { text } from "node:stream/consumers";
import { PortForward } from "@kubernetes/client-node";
import { type ApiObject, type KubernetesApi, pathOf } from "../../controller/store/kubernetes/api.ts";
import { Pod } from "../../shared/api/core.ts";
import { PROXY_UUID_LABEL } from "../../shared/api/labels.ts";
import { POD_PORTS } from "../../shared/protocol/pod.ts";

const TIMEOUT_MS = 30_000;

export interface PodAddress {
  namespace: string;
  pod: string;
  /** The sidecar's admin port, unless given. */
  port?: number;
}

export async function getFromPod(
  api: KubernetesApi,
  { namespace, pod, port = POD_PORTS.admin }: PodAddress,
  path: string,
): Promise<{ status: number; body: string }> {
  const found = await api.find<ApiObject>(pathOf(Pod, namespace, pod));
  if (!found) throw new Error(`there is no pod ${pod} in namespace ${namespace}`);
  if (port === POD_PORTS.admin && !found.metadata.labels?.[PROXY_UUID_LABEL]) {
    throw new Error(`pod ${namespace}/${pod} has no sidecar`);
  }

  const [readable, writable, errors] = [new PassThrough(), new PassThrough(), new PassThrough()];
  const tunnel = Duplex.from({ readable, writable }).on("error", () => {});
  let reason = "";
  errors.on("data", (chunk) => {
    reason += chunk;
  });
  try {
    const opened = await new PortForward(api.config).portForward(namespace, pod, [port], readable, errors, writable);
    const webSocket = typeof opened === "function" ? opened() : opened;
    webSocket?.on("close", () => readable.end());
    try {
      const options = {
        path,
        host: "127.0.0.1",
        port,
        headers: { host: `127.0.0.1:${port}` },
        signal: AbortSignal.timeout(TIMEOUT_MS),
      };
      const response = await new Promise<IncomingMessage>((resolve, reject) =>
        request({ ...options, createConnection: () => tunnel as Socket }, resolve)
          .on("error", reject)
          .end(),
      );
      return { status: response.statusCode ?? 0, body: await text(response) };
    } finally {
      webSocket?.terminate();
    }
  } catch (error) {
    // A WebSocket rejects with an event, which has a message but is no Error.
    throw new Error(`cannot reach port ${port} of pod ${namespace}/${pod}: ${reason || (error as Error).message}`);
  }
}
