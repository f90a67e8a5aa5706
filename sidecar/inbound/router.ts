// Decides what one caller may send to the app.
import type { CallerAccess } from "../../shared/policy/access.ts";
import { allow, deny, type Verdict } from "../../shared/policy/verdict.ts";
import type { Downstream } from "../exchange/downstream.ts";
import type { Decision, Exchange } from "../exchange/exchange.ts";
import { Refusal, type RefusalCode, refusalFor } from "../exchange/refusal.ts";
import type { Router } from "../exchange/router.ts";
import type { CallerTraffic, TrafficRecorder } from "../policy/traffic.ts";
import type { Cluster } from "../upstream/cluster.ts";
import type { Port, Ports } from "./ports.ts";

/** A sidecar, a TLS client that an IngressBackend may admit, or a plaintext one. */
export type CallerKind = "mesh" | "ingress-tls" | "plaintext";

/** What the present configuration means for this caller. */
interface Terms {
  access: CallerAccess;
  code: RefusalCode;
  /** Replaces the verdict's own. */
  decision?: Decision;
  traffic?: CallerTraffic;
}

export class InboundRouter implements Router {
  readonly clientCert: string | undefined;
  readonly onlyEndpoint = undefined;
  readonly #ports: Ports;
  readonly #recorder: TrafficRecorder;
  readonly #downstream: Downstream;
  readonly #targetPort: number;
  readonly #kind: CallerKind;
  #seen: Ports["current"] | undefined = undefined;
  #port: Port | undefined = undefined;
  #cluster: Cluster | undefined = undefined;
  #terms!: Terms;

  constructor(ports: Ports, recorder: TrafficRecorder, downstream: Downstream, targetPort: number, kind: CallerKind) {
    this.#ports = ports;
    this.#recorder = recorder;
    this.#downstream = downstream;
    this.#targetPort = targetPort;
    this.#kind = kind;
    const { session } = downstream;
    this.clientCert = session?.peer && `${element("By", session.own.id)};${peerElement(session.peer.id)}`;
  }

  get inspectsRequests(): boolean {
    return this.#currentTerms().access.fixed === undefined;
  }

  route(exchange: Exchange): Refusal | undefined {
    const refusal = this.recheck(exchange);
    exchange.cluster = this.#cluster;
    if (refusal) return refusal;
    const { request } = exchange;
    const { traffic } = this.#terms;
    if (!request) {
      traffic?.opaque(exchange.startTime);
      return undefined;
    }
    traffic?.request(request.method, request.path, exchange.startTime);
    const limited = this.#port?.limiter?.takeRequest(request.path, exchange.startedAt);
    return limited && new Refusal("rate_limited", limited.message, limited);
  }

  recheck(exchange: Exchange): Refusal | undefined {
    const { access, code, decision } = this.#currentTerms();
    const verdict = access.fixed ?? (exchange.request ? access.check(exchange.request) : access.opaque);
    exchange.decision = decision ?? verdict.decision;
    exchange.decisionReason = verdict.reason;
    return verdict.allowed ? undefined : refusalFor(code, verdict);
  }

  opaqueCluster(): Cluster | undefined {
    return this.#currentTerms().access.opaque.allowed ? this.#cluster : undefined;
  }

  #currentTerms(): Terms {
    if (this.#seen !== this.#ports.current) {
      this.#seen = this.#ports.current;
      this.#port = this.#seen.get(this.#targetPort);
      const clusters = this.#port?.clusters;
      const service = this.#downstream.serverName?.split(".", 1)[0];
      this.#cluster = clusters?.get(service ?? "") ?? clusters?.values().next().value;
      this.#terms = this.#port ? this.#termsOn(this.#port) : notExposed(this.#targetPort);
    }
    return this.#terms;
  }

  #termsOn({ access, ingress, spec }: Port): Terms {
    const { session, remote, serverName } = this.#downstream;
    const peer = session?.peer;
    if (this.#kind === "mesh") {
      const account = peer?.account;
      const recorded = account !== undefined && spec.access.mode !== "enforce";
      const traffic = recorded ? this.#recorder.forCaller(account, spec.targetPort) : undefined;
      return { access: access.forCaller(account), code: "access_denied", traffic };
    }
    const tls = session && { serverName, names: peer ? [peer.id, ...peer.dnsNames] : [] };
    const verdict = ingress?.check({ address: remote.host, tls });
    if (!verdict?.allowed && this.#kind === "plaintext" && spec.access.allowPlaintext) {
      const traffic = this.#recorder.forCaller(remote.host, spec.targetPort, true);
      return { access: always(ONBOARDING), code: "plaintext_refused", decision: "plaintext", traffic };
    }
    return { access: always(verdict ?? OUTSIDER), code: verdict ? "ingress_denied" : "plaintext_refused" };
  }
}

const ONBOARDING = allow("onboarding admits callers that have no sidecar");
const OUTSIDER = deny("the caller has no sidecar", "add it to the mesh, or admit it with an IngressBackend");

function notExposed(port: number): Terms {
  const verdict = deny(`no Service leads to port ${port} of this pod`, "add the port to a Service that selects it");
  return { access: always(verdict), code: "port_not_exposed" };
}

function always(verdict: Verdict): CallerAccess {
  return { fixed: verdict, opaque: verdict, check: () => verdict };
}

/** In Envoy's format, which apps' libraries parse. A name cannot end its element, or the header. */
function element(key: string, name: string): string {
  return `${key}=${name.replace(/[^\w.~:/*@-]/g, "_")}`;
}

function peerElement(id: string): string {
  return element(id.startsWith("spiffe://") ? "URI" : "DNS", id);
}
