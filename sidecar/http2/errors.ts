import type { RefusalCode } from "../exchange/refusal.ts";

/** RFC 9113 §7. */
export const ErrorCode = {
  NO_ERROR: 0,
  PROTOCOL_ERROR: 1,
  INTERNAL_ERROR: 2,
  FLOW_CONTROL_ERROR: 3,
  SETTINGS_TIMEOUT: 4,
  STREAM_CLOSED: 5,
  FRAME_SIZE_ERROR: 6,
  REFUSED_STREAM: 7,
  CANCEL: 8,
  COMPRESSION_ERROR: 9,
  CONNECT_ERROR: 10,
  ENHANCE_YOUR_CALM: 11,
  INADEQUATE_SECURITY: 12,
  HTTP_1_1_REQUIRED: 13,
} as const;

export function errorName(code: number): string {
  return Object.keys(ErrorCode)[code] ?? `error ${code}`;
}

/** A fault of the peer's that ends the whole connection. The message is sent to it in the GOAWAY frame. */
export class ConnectionError extends Error {
  readonly code: number;
  /** What the log calls it, when the peer is a client. */
  readonly refusal: RefusalCode;

  constructor(code: number, message: string, refusal: RefusalCode = "bad_request") {
    super(message);
    this.code = code;
    this.refusal = refusal;
  }
}

export function protocolError(message: string): ConnectionError {
  return new ConnectionError(ErrorCode.PROTOCOL_ERROR, message);
}

export function compressionError(message: string): ConnectionError {
  return new ConnectionError(ErrorCode.COMPRESSION_ERROR, message);
}

/** The peer is past one of the limits. */
export function calmDown(message: string, refusal: RefusalCode): ConnectionError {
  return new ConnectionError(ErrorCode.ENHANCE_YOUR_CALM, message, refusal);
}
