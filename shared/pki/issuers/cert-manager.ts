// cert-manager, through CertificateRequests: each is made, waited for, and deleted whatever became of it.
import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { type Logger, messageOf } from "../../log.ts";
import type { Certificate } from "../certificate.ts";
import { withDeadline } from "../deadline.ts";
import { PkiError } from "../errors.ts";
import { type FileContent, readCertificates } from "../files.ts";
import type { IssueRequest, Issuer } from "../issuer.ts";
import { type IssuerOptions, verifiedIssuer } from "../verified.ts";
import { certificatesIn, type HttpAnswer, jsonOf, quoteAnswer, statusError } from "./http.ts";
import { kubernetesApi } from "./kubernetes-api.ts";

export interface CertManagerOptions extends IssuerOptions {
  /** Where the requests are made. */
  namespace: string;
  issuerName: string;
  issuerKind?: string | undefined;
  issuerGroup?: string | undefined;
  /** A path. By default $KUBECONFIG, or the pod's own account. */
  kubeconfig?: string | undefined;
  /** The CA, for a kind of issuer that leaves `status.ca` empty. */
  fallbackCa?: FileContent | undefined;
  log?: Logger | undefined;
}

interface CertificateRequest {
  metadata: { name: string; annotations?: Record<string, string> };
  status?: {
    certificate?: string;
    ca?: string;
    conditions?: { type: string; status: string; reason?: string; message?: string }[];
  };
}

const DEFAULT_TIMEOUT_MS = 60_000;
const API_TIMEOUT_MS = 10_000;
const FIRST_POLL_MS = 50;
const MAX_POLL_MS = 1000;
/** A process that is killed leaves its requests behind. Others delete those that nobody can still be waiting for. */
const SWEEP_INTERVAL_MS = 600_000;
const SWEEP_BATCH = 50;
const LABEL = "postern.mesh/temporary";
const DEADLINE_ANNOTATION = "postern.mesh/abandoned-after";

export function createCertManagerIssuer(options: CertManagerOptions): Issuer {
  const { namespace, issuerName, issuerKind = "Issuer", issuerGroup = "cert-manager.io", log } = options;
  const { timeoutMs = DEFAULT_TIMEOUT_MS, now = () => Date.now() } = options;
  const name = `cert-manager ${issuerKind} "${issuerName}"`;
  const api = kubernetesApi(options.kubeconfig);
  const collection = `/apis/cert-manager.io/v1/namespaces/${encodeURIComponent(namespace)}/certificaterequests`;
  let nextSweep = 0;

  async function call(method: string, path: string, body?: object): Promise<HttpAnswer> {
    // Not cancelled with the request: a creation that is cut off could land after its own deletion.
    const who = "the Kubernetes API";
    return withDeadline(who, API_TIMEOUT_MS, undefined, (signal) => api(method, collection + path, body, signal));
  }

  function apiError(answer: HttpAnswer): PkiError {
    return statusError(
      `the Kubernetes API, asked for ${name},`,
      answer,
      jsonOf<{ message: string }>(answer).message ?? "",
    );
  }

  async function create(requestName: string, { csr, lifetimeMs }: IssueRequest): Promise<void> {
    const abandonedAfter = new Date(now() + timeoutMs + SWEEP_INTERVAL_MS / 2).toISOString();
    const answer = await call("POST", "", {
      apiVersion: "cert-manager.io/v1",
      kind: "CertificateRequest",
      metadata: {
        name: requestName,
        labels: { [LABEL]: "true" },
        annotations: { [DEADLINE_ANNOTATION]: abandonedAfter },
      },
      spec: {
        request: Buffer.from(csr).toString("base64"),
        duration: `${Math.ceil(lifetimeMs / 1000)}s`,
        isCA: false,
        usages: ["digital signature", "key encipherment", "server auth", "client auth"],
        issuerRef: { name: issuerName, kind: issuerKind, group: issuerGroup },
      },
    });
    if (answer.status === 404) {
      throw new PkiError(
        "ISSUER_MISCONFIGURED",
        `cert-manager is not installed, or there is no namespace ${namespace}`,
      );
    }
    if (answer.status !== 201) throw apiError(answer);
  }

  async function wait(requestName: string, signal?: AbortSignal): Promise<Certificate[]> {
    const deadline = performance.now() + timeoutMs;
    for (let gap = FIRST_POLL_MS; ; gap = Math.min(MAX_POLL_MS, gap * 2)) {
      await sleep(gap, undefined, { signal });
      const answer = await call("GET", `/${requestName}`);
      if (answer.status !== 200) throw apiError(answer);
      const outcome = outcomeOf(name, jsonOf<CertificateRequest>(answer).status, options.fallbackCa);
      if (typeof outcome !== "string") return outcome;
      if (performance.now() > deadline) {
        throw new PkiError("ISSUER_UNAVAILABLE", `${name} did not sign within ${timeoutMs / 1000} s: ${outcome}`);
      }
    }
  }

  async function remove(requestName: string): Promise<void> {
    const answer = await call("DELETE", `/${encodeURIComponent(requestName)}`);
    if (answer.status >= 300 && answer.status !== 404) throw apiError(answer);
  }

  async function sweep(): Promise<void> {
    if (now() < nextSweep) return;
    nextSweep = now() + SWEEP_INTERVAL_MS;
    const answer = await call("GET", `?labelSelector=${encodeURIComponent(LABEL)}&limit=${SWEEP_BATCH}`);
    if (answer.status !== 200) throw apiError(answer);
    for (const { metadata } of jsonOf<{ items: CertificateRequest[] }>(answer).items ?? []) {
      if (Date.parse(metadata.annotations?.[DEADLINE_ANNOTATION] ?? "") < now()) await remove(metadata.name);
    }
  }

  const noteLeftover = (error: unknown): void =>
    log?.warn("could not clean up CertificateRequests; it will be tried again", { error: messageOf(error) });

  async function issue(request: IssueRequest): Promise<Certificate[]> {
    const requestName = `osm-${randomBytes(8).toString("hex")}`;
    try {
      await create(requestName, request);
      void sweep().catch(noteLeftover);
      return await wait(requestName, request.signal);
    } finally {
      await remove(requestName).catch(noteLeftover);
    }
  }

  // The outer limit leaves room for the one above, which can say what the request was waiting for.
  return verifiedIssuer({ name, issue }, { ...options, timeoutMs: timeoutMs + 2 * API_TIMEOUT_MS });
}

/** The certificates, or what the request is still waiting for. */
function outcomeOf(
  name: string,
  status: CertificateRequest["status"],
  fallbackCa?: FileContent,
): Certificate[] | string {
  const { certificate, ca, conditions = [] } = status ?? {};
  const holding = (wanted: string) => conditions.find(({ type, status }) => type === wanted && status === "True");
  const ready = conditions.find(({ type }) => type === "Ready");
  const denied = holding("Denied");
  const failed = holding("InvalidRequest") ?? (ready?.reason === "Failed" ? ready : undefined);
  const refusal = denied ?? failed;
  if (refusal) {
    const verdict = denied ? "was denied" : "failed";
    throw new PkiError("ISSUER_REFUSED", `the request to ${name} ${verdict}: ${quoteAnswer(refusal.message ?? "")}`);
  }
  if (ready?.status === "True" && certificate) {
    const chain = certificatesIn(
      name,
      ...[certificate, ca ?? ""].map((field) => Buffer.from(field, "base64").toString()),
    );
    return ca || fallbackCa === undefined ? chain : [...chain, ...readCertificates(fallbackCa)];
  }
  if (ready?.message) return quoteAnswer(ready.message);
  return holding("Approved")
    ? "the request is approved, but no controller serves that kind of issuer"
    : "nothing has approved the request; check that cert-manager is running";
}
