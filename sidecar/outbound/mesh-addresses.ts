// Asks the controller whether an address that is not in our configuration belongs to the mesh, and remembers.
import type { ServiceKey } from "../../shared/protocol/config.ts";
import type { Address } from "../net/address.ts";

/** Gives the Service at an address; undefined for an outside one, and when the controller cannot say. */
export type Lookup = (host: string, port: number) => Promise<ServiceKey | undefined>;

const REMEMBER_MS = 10_000;
const MAX_REMEMBERED = 4096;

export class MeshAddresses {
  readonly #lookup: Lookup;
  /** The oldest first. */
  readonly #answers = new Map<string, { until: number; service: Promise<ServiceKey | undefined> }>();

  constructor(lookup: Lookup) {
    this.#lookup = lookup;
  }

  ask({ host, port }: Address, done: (service: ServiceKey | undefined) => void): void {
    const now = performance.now();
    for (const [address, { until }] of this.#answers) {
      if (until > now && this.#answers.size < MAX_REMEMBERED) break;
      this.#answers.delete(address);
    }
    const address = `${host} ${port}`;
    const answer = this.#answers.get(address) ?? { until: now + REMEMBER_MS, service: this.#lookup(host, port) };
    this.#answers.set(address, answer);
    void answer.service.then(done);
  }
}
