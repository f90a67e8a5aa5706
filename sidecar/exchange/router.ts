// Protocols know nothing of directions or policy: they ask their connection's router.
import type { Cluster } from "../upstream/cluster.ts";
import type { Endpoint } from "../upstream/endpoint.ts";
import type { Exchange } from "./exchange.ts";
import type { Refusal } from "./refusal.ts";

export interface Router {
  /** Sets where the exchange goes, or says why it may not. With no `request`, it is a whole TCP connection. */
  route(exchange: Exchange): Refusal | undefined;
  /** Whether an exchange that was let through is still allowed. It uses up no rate limit. */
  recheck(exchange: Exchange): Refusal | undefined;
  /** Where opaque bytes would go, if they are allowed at all. It decides and counts nothing. */
  opaqueCluster(): Cluster | undefined;
  /** Set when the client dialled one pod's own address. */
  readonly onlyEndpoint: Endpoint | undefined;
  /** Each request must be seen, so the connection may not turn into something that hides them. */
  readonly inspectsRequests: boolean;
  /** Inbound only: a client's own `x-forwarded-client-cert` is dropped, and this one, if any, is added. */
  readonly clientCert: string | undefined;
}
