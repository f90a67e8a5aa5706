import type { Certificate } from "../pki/certificate.ts";
import { Alert, type AlertName, nameOf } from "./registry.ts";

/** Each cause, with the alert that it sends unless a more exact one is given. */
const DEFAULT_ALERTS = {
  /** The peer's first bytes are some other protocol's. */
  not_tls: "unexpected_message",
  /** The peer does not speak TLS 1.3. */
  old_version: "protocol_version",
  /** No suite, group, signature scheme or ALPN protocol in common. */
  incompatible: "handshake_failure",
  /** The server has no certificate for the name asked for. */
  unknown_server_name: "unrecognized_name",
  no_certificate: "certificate_required",
  expired: "certificate_expired",
  not_yet_valid: "certificate_expired",
  unknown_root: "unknown_ca",
  /** Any other fault in the peer's chain. */
  bad_certificate: "bad_certificate",
  wrong_identity: "bad_certificate",
  revoked: "certificate_revoked",
  /** A verification hook said no. */
  rejected: "bad_certificate",
  /** The peer's CertificateVerify, Finished or binder is wrong. */
  bad_proof: "decrypt_error",
  /** A record failed authentication. */
  bad_record: "bad_record_mac",
  protocol_violation: "illegal_parameter",
  /** A fault on our side: a hook or a signer failed. */
  internal: "internal_error",
  /** The peer sent a fatal alert. */
  peer_alert: undefined,
  /** The transport ended without close_notify, or in the middle of the handshake. */
  truncated: undefined,
  /** From the adapters: the engine has no timers. */
  timeout: undefined,
} as const satisfies Record<string, AlertName | undefined>;

export type TlsErrorCode = keyof typeof DEFAULT_ALERTS;

/** Why a connection failed. A hook may throw one to choose the code and the alert. */
export class TlsError extends Error {
  override readonly name = "TlsError";
  readonly code: TlsErrorCode;
  readonly alert: AlertName | undefined;
  /** True when the alert came from the peer, false when it is ours. */
  readonly received: boolean;
  /** The leaf that was refused, if it could be read. It proves nothing about the peer. */
  certificate: Certificate | undefined;

  constructor(code: TlsErrorCode, message: string, options: { alert?: AlertName; cause?: unknown } = {}) {
    super(message, "cause" in options ? { cause: options.cause } : undefined);
    this.code = code;
    this.alert = options.alert ?? DEFAULT_ALERTS[code];
    this.received = code === "peer_alert";
  }
}

/** The peer broke a rule of RFC 8446. */
export function violation(alert: AlertName, message: string): TlsError {
  return new TlsError("protocol_violation", message, { alert });
}

export function asTlsError(error: unknown, code: TlsErrorCode): TlsError {
  if (error instanceof TlsError) return error;
  return new TlsError(code, error instanceof Error ? error.message : String(error), { cause: error });
}

const ALERT_MEANINGS: Partial<Record<AlertName, string>> = {
  bad_certificate: "it refused our certificate",
  unsupported_certificate: "it cannot use our kind of certificate",
  certificate_revoked: "it holds our certificate to be revoked",
  certificate_expired: "by its clock, our certificate has expired or is not yet valid",
  certificate_unknown: "it refused our certificate",
  unknown_ca: "it does not trust the root of our certificate",
  certificate_required: "it requires a client certificate",
  handshake_failure: "it shares no suite, group or signature scheme with us, or does not speak TLS 1.3",
  protocol_version: "it does not speak TLS 1.3",
  unrecognized_name: "it does not serve that name",
  no_application_protocol: "it speaks none of the ALPN protocols offered",
};

export function receivedAlert(code: number): TlsError {
  const alert = nameOf(Alert, code);
  const meaning = alert && ALERT_MEANINGS[alert];
  return new TlsError("peer_alert", `the peer sent alert ${alert ?? code}${meaning ? `: ${meaning}` : ""}`, { alert });
}
