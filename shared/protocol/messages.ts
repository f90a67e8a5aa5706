// What a sidecar and the controller say to each other. Either side ignores a message or a field that it does not know.
import type { KeyType } from "../pki/keys.ts";
import type { Account, OutboundService, ProxyConfig, ServiceKey } from "./config.ts";

/** The versions that this release speaks. The controller picks the highest that both sides know. */
export const PROTOCOL_VERSIONS: readonly number[] = [1];

/** The largest message in each direction, after decompression. */
export const MAX_SIDECAR_MESSAGE_BYTES = 32 * 1024;
export const MAX_CONTROLLER_MESSAGE_BYTES = 64 * 1024 * 1024;

export interface TrustedRoot {
  id: string;
  /** Its MeshRootCertificate. */
  name: string;
  pem: string;
  /** The only trust domain that this root may vouch for. */
  trustDomain: string;
  spiffeEnabled: boolean;
}

export interface Trust {
  /** Grows with each change to the roots. */
  epoch: number;
  signer: string;
  roots: TrustedRoot[];
  /** Former roots whose open connections must be cut. */
  compromised: string[];
}

export interface Revoked {
  /** As `canonicalSerial` spells them. */
  serials: string[];
  accounts: Account[];
  /** For a revoked pod whose oldest serials are forgotten: its account's certificates that end by this time. */
  endingBy: { account: Account; notAfter: number }[];
}

/** What the controller will sign for this sidecar. */
export interface CertificateTerms {
  namespace: string;
  serviceAccount: string;
  lifetimeMs: number;
  keyType?: KeyType;
}

/** The sidecar's own certificate, or the one that it hands to the app through the SPIFFE Workload API. */
export type Purpose = "mesh" | "workload-api";

export interface HeldCertificate {
  serial: string;
  root: string;
  notAfter: number;
  purpose: Purpose;
}

/** A sidecar's acknowledgement: the roots that it trusts, and the certificates that it may still present. */
export interface Holding {
  epoch: number;
  certificates: HeldCertificate[];
  /**
   * The list is complete for every request numbered below this. Numbers grow with the sidecar's clock, across
   * restarts too, so a report that arrives late cannot speak for a certificate that was issued after it.
   */
  before: number;
}

export type SidecarMessage =
  /** `epoch` is 0 for a sidecar that has not been connected before. */
  | { type: "hello"; versions: readonly number[]; release: string; token: string; epoch: number }
  | ({ type: "holding" } & Holding)
  | { type: "csr"; request: number; purpose: Purpose; root: string; csr: string }
  | { type: "ack"; sequence: number; error?: string }
  /** Asks whether an address that is not in its configuration belongs to the mesh. */
  | { type: "lookup"; request: number; address: string; port: number };

export type ConfigSections = Omit<ProxyConfig, "services">;

export type GoodbyeCode =
  "VERSION_UNSUPPORTED" | "TOKEN_REFUSED" | "TOO_MANY_PROXIES" | "BAD_MESSAGE" | "WORKLOAD_GONE" | "UNAVAILABLE";

export type ControllerMessage =
  | { type: "welcome"; version: number }
  | { type: "goodbye"; code: GoodbyeCode; message: string }
  | { type: "trust"; trust: Trust; terms: CertificateTerms }
  | { type: "revoked"; revoked: Revoked }
  | { type: "certificate"; request: number; chain: string }
  | { type: "denied"; request: number; code: string; message: string; keyType?: KeyType }
  /** Follows any change of configuration that was pending. */
  | { type: "found"; request: number; service?: ServiceKey }
  /** Takes effect with the next `config`. The first on a stream lists every service. */
  | { type: "services"; changed: Record<ServiceKey, OutboundService>; removed: ServiceKey[] }
  /** The next waits until this one is acknowledged, unless a lookup needs it. */
  | { type: "config"; sequence: number; sections: Partial<ConfigSections> };

/** Lower-case hexadecimal with no colons and no leading zeros, however a tool printed it. */
export function canonicalSerial(serial: string): string {
  return serial
    .toLowerCase()
    .replace(/^0x|:/g, "")
    .replace(/^0+(?=.)/, "");
}
