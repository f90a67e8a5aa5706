// The record of one HTTP request, or of one TCP connection. The data path fills it in and telemetry reads it.
import type { RetryRules } from "../policy/retry.ts";
import type { Cluster } from "../upstream/cluster.ts";
import type { Endpoint } from "../upstream/endpoint.ts";
import type { Link } from "../upstream/link.ts";
import type { Downstream } from "./downstream.ts";
import { REFUSALS, type Refusal } from "./refusal.ts";

/** Values have one character a byte (latin1), as they came off the wire. */
export interface Headers {
  /** The value of a header, or of several joined by commas. The name is in lower case, and is never a pseudo-header. */
  header(name: string): string | undefined;
  /** The size on the wire. */
  readonly byteLength: number;
}

export interface RequestHeaders extends Headers {
  readonly method: string;
  /** With its query. */
  readonly path: string;
  readonly authority: string | undefined;
}

export type HttpVersion = "HTTP/1.0" | "HTTP/1.1" | "HTTP/2";

/** `audited` passed, but would be denied if policy were enforced. `plaintext` came in through onboarding. */
export type Decision = "permissive" | "allowed" | "audited" | "plaintext" | "denied";

export class Exchange {
  readonly downstream: Downstream;
  /** Absent for TCP, and for a connection that was refused before it spoke. */
  readonly protocol: HttpVersion | undefined;
  request: RequestHeaders | undefined = undefined;
  response: Headers | undefined = undefined;
  responseTrailers: Headers | undefined = undefined;
  /** What the client was answered; 0 if nothing. */
  status = 0;

  /** By the wall clock. The times below are from `performance.now()`, and 0 until they are reached. */
  readonly startTime = Date.now();
  readonly startedAt = performance.now();
  requestReadAt = 0;
  attemptStartedAt = 0;
  responseStartedAt = 0;
  endedAt = 0;

  /** Body bytes from and to the client, framing aside; for TCP, all bytes. */
  bytesReceived = 0;
  bytesSent = 0;

  decision: Decision | undefined = undefined;
  /** The rule that granted the request or, when it was audited, why none did. */
  decisionReason: string | undefined = undefined;
  cluster: Cluster | undefined = undefined;
  /** Set when the client dialled one pod's own address, so that no other may answer. */
  onlyEndpoint: Endpoint | undefined = undefined;
  retry: RetryRules | undefined = undefined;
  /** Of the last attempt. */
  endpoint: Endpoint | undefined = undefined;
  upstream: Link | undefined = undefined;
  attempts = 0;
  /** Where its attempts have failed to connect. */
  unreachable: Endpoint[] | undefined = undefined;
  /** Those of the attempts that a Retry policy asked for. */
  retries = 0;
  /** Whether it is counted among its endpoint's pending requests. */
  attemptOpen = false;

  /** Why the proxy itself answered, or cut the exchange short. */
  refusal: Refusal | undefined = undefined;
  /** Envoy's response flags, joined by commas. */
  flags = "";

  constructor(downstream: Downstream, protocol: HttpVersion | undefined) {
    this.downstream = downstream;
    this.protocol = protocol;
  }

  addFlag(flag: string): void {
    if (flag) this.flags = this.flags ? `${this.flags},${flag}` : flag;
  }

  refuse(refusal: Refusal): void {
    this.refusal = refusal;
    this.addFlag(REFUSALS[refusal.code].flag);
  }
}
