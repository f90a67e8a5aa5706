import { canonicalIp } from "../../shared/pki/ip.ts";
import { matchDomain, normalizeDomain } from "../../shared/pki/on-demand/hosts.ts";
import type { Address } from "../net/address.ts";

/** Which app serves which domain. */
export class Routes {
  readonly #targets: ReadonlyMap<string, Address>;
  readonly #anyHost: Address | undefined;
  /** For a client that sends no name, which is one that dialled an address. */
  readonly defaultHost: string | undefined;

  /** `targets` is by normalized domain or wildcard. `anyHost` takes the rest. */
  constructor(targets: ReadonlyMap<string, Address>, anyHost?: Address) {
    this.#targets = targets;
    this.#anyHost = anyHost;
    this.defaultHost = this.domains.find(canonicalIp) ?? this.domains[0];
  }

  get domains(): string[] {
    return [...this.#targets.keys()];
  }

  /** `host` is a client's word, and may be anything. */
  targetFor(host: string | undefined = this.defaultHost): Address | undefined {
    try {
      const domain = host === undefined ? undefined : matchDomain(this.#targets, normalizeDomain(host));
      return domain ? this.#targets.get(domain) : this.#anyHost;
    } catch {
      return undefined;
    }
  }
}
