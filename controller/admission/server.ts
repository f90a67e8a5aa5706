// The webhooks' HTTPS server: AdmissionReviews in and out. What is decided is in injector.ts and validator.ts.
import { once } from "node:events";
import type { AddressInfo } from "node:net";
import { isDeepStrictEqual } from "node:util";
import type { V1Pod } from "@kubernetes/client-node";
import Fastify, { type FastifyRequest, type onRequestAsyncHookHandler } from "fastify";
import { Counter, type Registry } from "prom-client";
import { z } from "zod";
import { Namespace } from "../../shared/api/core.ts";
import { CLUSTER_KINDS } from "../../shared/api/kinds.ts";
import { MAX_DEPTH } from "../../shared/api/validate.ts";
import { type Logger, messageOf } from "../../shared/log.ts";
import { meshSettings, type Store } from "../store/store.ts";
import { checkEphemeralContainers, type InjectorOptions, injectPod } from "./injector.ts";
import { Refusal } from "./refusal.ts";
import { reviewResource } from "./validator.ts";

/** An update holds the object twice, and the API server takes 3 MiB. */
const MAX_BODY_BYTES = 7 * 1024 * 1024;
/** Anyone in the cluster can call, so only a few bodies above this size are held at once. */
const USUAL_BODY_BYTES = 128 * 1024;
const MAX_LARGE_BODIES = 8;
const MAX_CONNECTIONS = 1024;
const REQUEST_TIMEOUT_MS = 30_000;

const anyObject = z.record(z.string(), z.unknown()).nullish();
const admissionReview = z.object({
  request: z.object({
    uid: z.string(),
    kind: z.object({ group: z.string(), version: z.string(), kind: z.string().max(63) }),
    namespace: z.string().default(""),
    subResource: z.string().optional(),
    object: anyObject,
    oldObject: anyObject,
  }),
});
export type AdmissionRequest = z.output<typeof admissionReview>["request"];

interface Verdict {
  patchType?: "JSONPatch";
  patch?: string;
  warnings?: string[];
}

export interface AdmissionOptions extends Pick<InjectorOptions, "image" | "pullPolicy" | "pullSecrets" | "meshName"> {
  store: Store;
  registry: Registry;
  log: Logger;
  /** Why the API server cannot call us yet, if it cannot. */
  obstacle(): string | undefined;
}

export interface AdmissionServer {
  /** Takes effect for new connections. */
  useCertificate(pair: { cert: string; key: string }): void;
  /** Resolves to the port. With no host, listens on every address that the pod has. */
  listen(port: number, host?: string): Promise<number>;
  close(): Promise<void>;
}

async function mutate(request: AdmissionRequest, options: AdmissionOptions): Promise<Verdict> {
  const { store } = options;
  const pod: V1Pod = request.object ?? {};
  if (request.subResource === "ephemeralcontainers") {
    checkEphemeralContainers(pod);
    return {};
  }
  // Past the cache: a pod may come right after its namespace joined the mesh, and must not slip in unmeshed.
  const namespace = await store.fetch(Namespace, "", request.namespace);
  if (!namespace) throw new Refusal(`namespace ${request.namespace} does not exist`);
  const { controlPlaneNamespace } = store;
  const injected = injectPod(pod, namespace, { ...options, controlPlaneNamespace, settings: meshSettings(store) });
  const patch = (["metadata", "spec"] as const)
    .filter((part) => !isDeepStrictEqual(pod[part], injected[part]))
    .map((part) => ({ op: "add", path: `/${part}`, value: injected[part] }));
  return patch.length > 0
    ? { patchType: "JSONPatch", patch: Buffer.from(JSON.stringify(patch)).toString("base64") }
    : {};
}

/** Comparing and copying recurse, so depth is checked ahead of both. */
function checkDepth(value: unknown, depth = 0): void {
  if (typeof value !== "object" || value === null) return;
  if (depth >= MAX_DEPTH) throw new Refusal(`the object is nested more than ${MAX_DEPTH} levels deep`);
  for (const field of Object.values(value)) checkDepth(field, depth + 1);
}

function limitLargeBodies(): onRequestAsyncHookHandler {
  let held = 0;
  return async ({ headers }, reply) => {
    if (!headers["transfer-encoding"] && Number(headers["content-length"] ?? 0) <= USUAL_BODY_BYTES) return;
    if (held >= MAX_LARGE_BODIES) {
      throw Object.assign(new Error(`${MAX_LARGE_BODIES} large requests are under way; try again`), {
        statusCode: 429,
      });
    }
    held++;
    reply.raw.once("close", () => held--);
  };
}

export function createAdmissionServer(options: AdmissionOptions): AdmissionServer {
  const { store, registry, log } = options;
  const responses = new Counter({
    name: "osm_admission_webhook_response_total",
    help: "Answers of the admission webhooks",
    labelNames: ["kind", "success"],
    registers: [registry],
  });
  const app = Fastify({
    https: {
      minVersion: "TLSv1.3",
      handshakeTimeout: REQUEST_TIMEOUT_MS,
      // With Node's defaults for these two, a stalled request would be held for up to 90 s.
      headersTimeout: REQUEST_TIMEOUT_MS,
      connectionsCheckingInterval: 1000,
    },
    bodyLimit: MAX_BODY_BYTES,
    requestTimeout: REQUEST_TIMEOUT_MS,
    // Longer than the API server keeps an idle connection, so that we never close one that it is about to use.
    keepAliveTimeout: 120_000,
  });
  app.server.maxConnections = MAX_CONNECTIONS;
  app.addHook("onRequest", limitLargeBodies());

  const route = (decide: (request: AdmissionRequest) => Promise<Verdict>) => async (http: FastifyRequest) => {
    const request = admissionReview.safeParse(http.body).data?.request;
    if (!request) throw Object.assign(new Error("the body is not an AdmissionReview"), { statusCode: 400 });
    const response = await Promise.try(() => {
      checkDepth(request.object);
      return decide(request);
    }).then(
      (verdict) => ({ allowed: true, ...verdict }),
      (error) => {
        if (!(error instanceof Refusal))
          log.error("admission failed", { kind: request.kind.kind, error: messageOf(error) });
        return { allowed: false, status: { code: error instanceof Refusal ? 400 : 500, message: messageOf(error) } };
      },
    );
    const known = CLUSTER_KINDS.some(({ kind }) => kind === request.kind.kind);
    responses.inc({ kind: known ? request.kind.kind : "other", success: String(response.allowed) });
    return { apiVersion: "admission.k8s.io/v1", kind: "AdmissionReview", response: { uid: request.uid, ...response } };
  };
  app.post(
    "/mutate-pod-creation",
    route((request) => mutate(request, options)),
  );
  app.post(
    "/validate",
    route(async (request) => ({ warnings: await reviewResource(store, request) })),
  );
  app.get("/healthz", (_, reply) => {
    const obstacle = options.obstacle();
    return reply.code(obstacle ? 503 : 200).send(obstacle ?? "ok");
  });

  return {
    useCertificate: (pair) => app.server.setSecureContext({ ...pair, minVersion: "TLSv1.3" }),
    async listen(port, host) {
      await app.ready();
      await once(app.server.listen({ port, host }), "listening");
      return (app.server.address() as AddressInfo).port;
    },
    async close() {
      await new Promise((resolve) => app.server.close(resolve));
    },
  };
}
