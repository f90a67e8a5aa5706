// Every way in which the proxy itself ends a request or a connection. docs/errors.md lists the same codes.
import type { Verdict } from "../../shared/policy/verdict.ts";

const GRPC = { deadlineExceeded: 4, permissionDenied: 7, resourceExhausted: 8, internal: 13, unavailable: 14 } as const;

/** `flag` is Envoy's response flag, which OSM's users search their logs for. */
export const REFUSALS = {
  access_denied: { status: 403, grpc: GRPC.permissionDenied, flag: "" },
  ingress_denied: { status: 403, grpc: GRPC.permissionDenied, flag: "" },
  egress_denied: { status: 403, grpc: GRPC.permissionDenied, flag: "NR" },
  service_not_allowed: { status: 403, grpc: GRPC.permissionDenied, flag: "NR" },
  port_not_exposed: { status: 403, grpc: GRPC.permissionDenied, flag: "NR" },
  plaintext_refused: { status: 403, grpc: GRPC.permissionDenied, flag: "NR" },
  peer_revoked: { status: 403, grpc: GRPC.permissionDenied, flag: "" },
  handshake_failed: { status: 403, grpc: GRPC.permissionDenied, flag: "" },
  handshake_timeout: { status: 408, grpc: GRPC.deadlineExceeded, flag: "" },
  bad_request: { status: 400, grpc: GRPC.internal, flag: "DPE" },
  head_too_large: { status: 431, grpc: GRPC.resourceExhausted, flag: "DPE" },
  head_timeout: { status: 408, grpc: GRPC.deadlineExceeded, flag: "SI" },
  rate_limited: { status: 429, grpc: GRPC.unavailable, flag: "RL" },
  too_many_connections: { status: 503, grpc: GRPC.unavailable, flag: "OM" },
  too_many_streams: { status: 503, grpc: GRPC.unavailable, flag: "OM" },
  not_ready: { status: 503, grpc: GRPC.unavailable, flag: "NC" },
  draining: { status: 503, grpc: GRPC.unavailable, flag: "LR" },
  no_endpoints: { status: 503, grpc: GRPC.unavailable, flag: "UH" },
  upstream_overflow: { status: 503, grpc: GRPC.unavailable, flag: "UO" },
  connect_failed: { status: 503, grpc: GRPC.unavailable, flag: "UF" },
  upstream_tls_failed: { status: 503, grpc: GRPC.unavailable, flag: "UF" },
  upstream_closed: { status: 503, grpc: GRPC.unavailable, flag: "UC" },
  upstream_reset: { status: 503, grpc: GRPC.unavailable, flag: "UR" },
  upstream_timeout: { status: 504, grpc: GRPC.unavailable, flag: "UT" },
  bad_response: { status: 502, grpc: GRPC.unavailable, flag: "UPE" },
} as const;

export type RefusalCode = keyof typeof REFUSALS;

export class Refusal extends Error {
  readonly code: RefusalCode;
  readonly status: number;
  /** More headers for the answer, with lower-case names. */
  readonly headers: readonly (readonly [string, string])[];

  /** `message` gives the cause and, where there is one, the likely fix. It may hold a peer's text. */
  constructor(code: RefusalCode, message: string, answer: { status?: number; headers?: Refusal["headers"] } = {}) {
    // A refusal is an ordinary result, and may come at line rate: a stack would cost more than the request.
    const { stackTraceLimit } = Error;
    Error.stackTraceLimit = 0;
    super(message);
    Error.stackTraceLimit = stackTraceLimit;
    this.code = code;
    this.status = answer.status ?? REFUSALS[code].status;
    this.headers = answer.headers ?? [];
  }

  /** The body of a local answer: one line of printable ASCII. */
  get body(): string {
    return `postern: ${this.message.replace(/[^\x20-\x7e]/g, "?")}\n`;
  }
}

export function refusalFor(code: RefusalCode, { reason, fix }: Verdict): Refusal {
  return new Refusal(code, fix ? `${reason}; ${fix}` : reason);
}
