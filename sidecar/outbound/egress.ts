// Destinations outside the mesh: the policy for them, and their clusters.
import { compileEgress, type Egress as EgressRules, type EgressVerdict } from "../../shared/policy/egress.ts";
import type { EgressPolicy } from "../../shared/protocol/policy.ts";
import type { Downstream } from "../exchange/downstream.ts";
import type { Exchange } from "../exchange/exchange.ts";
import { type Refusal, refusalFor } from "../exchange/refusal.ts";
import type { Router } from "../exchange/router.ts";
import type { Address } from "../net/address.ts";
import { Cluster, type Dialer } from "../upstream/cluster.ts";
import { Endpoint } from "../upstream/endpoint.ts";

/** A wildcard lets the app choose host names without end. */
const MAX_CLUSTERS = 256;

export class Egress {
  rules: EgressRules = compileEgress({ passthrough: false, rules: [] });
  readonly #dialer: Dialer;
  /** The least recently used first. */
  readonly #clusters = new Map<string, Cluster>();
  #policy: EgressPolicy | undefined = undefined;

  constructor(dialer: Dialer) {
    this.#dialer = dialer;
  }

  /** Returns whether anything changed. */
  configure(policy: EgressPolicy): boolean {
    if (policy === this.#policy) return false;
    this.#policy = policy;
    this.rules = compileEgress(policy);
    return true;
  }

  clusterFor({ rule, host }: EgressVerdict, port: number): Cluster {
    const name = host ? `${host}:${port}` : rule ? String(port) : "passthrough-outbound";
    const key = `${rule?.name} ${name}`;
    const cluster =
      this.#clusters.get(key) ??
      (host ? Cluster.single(this.#dialer, { name }, { host, port }) : new Cluster(this.#dialer, { name }));
    cluster.limits = rule?.limits;
    this.#clusters.delete(key);
    this.#clusters.set(key, cluster);
    if (this.#clusters.size > MAX_CLUSTERS) {
      const [oldestKey, oldest] = this.#clusters.entries().next().value!;
      this.#clusters.delete(oldestKey);
      oldest.close();
    }
    return cluster;
  }
}

export class EgressRouter implements Router {
  readonly clientCert = undefined;
  readonly onlyEndpoint = undefined;
  readonly #egress: Egress;
  readonly #downstream: Downstream;
  readonly #destination: Address;
  #dialled: Endpoint | undefined = undefined;

  constructor(egress: Egress, downstream: Downstream, destination: Address) {
    this.#egress = egress;
    this.#downstream = downstream;
    this.#destination = destination;
  }

  get inspectsRequests(): boolean {
    return this.#egress.rules.decide(this.#destination.host, this.#destination.port).inspect;
  }

  route(exchange: Exchange): Refusal | undefined {
    const verdict = this.#decide(exchange);
    if (!verdict.allowed) return refusalFor("egress_denied", verdict);
    const cluster = this.#egress.clusterFor(verdict, this.#destination.port);
    exchange.cluster = cluster;
    if (verdict.host) return undefined;
    if (this.#dialled?.cluster !== cluster) this.#dialled = new Endpoint(cluster, this.#destination);
    exchange.onlyEndpoint = this.#dialled;
    return undefined;
  }

  recheck(exchange: Exchange): Refusal | undefined {
    const verdict = this.#decide(exchange);
    return verdict.allowed ? undefined : refusalFor("egress_denied", verdict);
  }

  /** Whatever may leave as opaque bytes is served as TCP from the start. */
  opaqueCluster(): undefined {
    return undefined;
  }

  #decide(exchange: Exchange): EgressVerdict {
    const decision = this.#egress.rules.decide(this.#destination.host, this.#destination.port);
    const { serverName } = this.#downstream;
    let { verdict } = decision;
    if (decision.inspect && exchange.request) verdict = decision.checkRequest(exchange.request);
    else if (decision.inspect && serverName !== undefined) verdict = decision.checkServerName(serverName);
    exchange.decision = verdict.decision;
    exchange.decisionReason = verdict.reason;
    return verdict;
  }
}
