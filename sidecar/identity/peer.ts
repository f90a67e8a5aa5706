import type { Account } from "../../shared/protocol/config.ts";

/** A peer whose chain was verified against the mesh's roots. */
export interface MeshPeer {
  /** Absent when the certificate is the mesh's but names no workload, as an ingress gateway's does. */
  account: Account | undefined;
  /** The SPIFFE ID, or the DNS name where the issuer gives none. */
  id: string;
  dnsNames: readonly string[];
  serial: string;
  /** The root that the chain ends in. */
  rootId: string;
  notAfter: number;
}

/**
 * What is to become of an open connection. `retire` closes it between requests and leaves open streams alone;
 * `cut` closes it now.
 */
export type Standing = { verdict: "keep" } | { verdict: "retire" } | { verdict: "cut"; reason: string };

/** Who is at each end of a connection. */
export interface MeshSession {
  /** The certificate that the peer knows us by. */
  own: MeshPeer;
  /** Absent when no client certificate was asked for. */
  peer: MeshPeer | undefined;
}
