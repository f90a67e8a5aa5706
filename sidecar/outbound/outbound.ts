// An outbound connection's path: find what the dialled address is, then serve that destination's protocol.
import type { ProxyConfig, ServiceKey } from "../../shared/protocol/config.ts";
import { helloOf } from "../detect/first-bytes.ts";
import { Peek } from "../detect/peek.ts";
import { serve } from "../detect/serve.ts";
import type { Downstream } from "../exchange/downstream.ts";
import type { Address } from "../net/address.ts";
import type { Cluster, Dialer } from "../upstream/cluster.ts";
import { Egress, EgressRouter } from "./egress.ts";
import { type Lookup, MeshAddresses } from "./mesh-addresses.ts";
import { ServiceRouter } from "./service-router.ts";
import { type ServiceAddress, Services } from "./services.ts";

export class Outbound {
  readonly #services: Services;
  readonly #egress: Egress;
  readonly #meshAddresses: MeshAddresses;

  constructor(dialer: Dialer, lookup: Lookup) {
    this.#services = new Services(dialer);
    this.#egress = new Egress(dialer);
    this.#meshAddresses = new MeshAddresses(lookup);
  }

  /** Of the Services that have been called. */
  get clusters(): Cluster[] {
    return this.#services.clusters;
  }

  /** Returns whether open connections must be checked again. */
  configure({ services, egress }: ProxyConfig): boolean {
    this.#services.configure(services);
    return this.#egress.configure(egress);
  }

  acceptFor(downstream: Downstream, key: ServiceKey): void {
    this.#toService(downstream, { key });
  }

  accept(downstream: Downstream, destination: Address): void {
    const known = this.#services.at(destination);
    if (known) return this.#toService(downstream, known);
    // It may be a Service that we may not call, or one too new to have heard of. Neither may get plaintext.
    downstream.channel.pause();
    this.#meshAddresses.ask(destination, (key) => {
      if (downstream.channel.unwritable) return;
      const target = this.#services.at(destination);
      if (target) this.#toService(downstream, target);
      else if (key) this.#toService(downstream, { key, pod: destination });
      else this.#toOutside(downstream, destination);
    });
  }

  #toService(downstream: Downstream, target: ServiceAddress): void {
    downstream.router = new ServiceRouter(this.#services, target);
    serve(downstream, this.#services.get(target.key)?.spec.protocol ?? "auto");
  }

  #toOutside(downstream: Downstream, destination: Address): void {
    downstream.router = new EgressRouter(this.#egress, downstream, destination);
    const { inspect, verdict } = this.#egress.rules.decide(destination.host, destination.port);
    if (!inspect) return serve(downstream, verdict.allowed ? "tcp" : "auto");
    const { headTimeoutMs } = downstream.path.limits;
    new Peek(downstream.channel, {
      judge: helloOf,
      silenceMs: headTimeoutMs,
      stallMs: headTimeoutMs,
      done(hello) {
        if (hello) downstream.serverName = hello.serverName ?? "";
        serve(downstream, hello === null ? "auto" : "tcp");
      },
    });
  }
}
