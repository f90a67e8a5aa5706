// Answers that the proxy makes itself.

import { Refusal } from "../exchange/refusal.ts";
import { http } from "../net/node-http.ts";
import { HeadTooLargeError, MalformedError } from "./head-reader.ts";

/** `lines` are whole header lines, about the connection. */
export function localAnswer(refusal: Refusal, lines: string, withBody: boolean): string {
  const { status, code, headers, body } = refusal;
  return [
    `HTTP/1.1 ${status} ${http.STATUS_CODES[status] ?? "Refused"}\r\n`,
    `postern-error: ${code}\r\n`,
    ...headers.map(([name, value]) => `${name}: ${value.replace(/[^\t\x20-\x7e]/g, "?")}\r\n`),
    `content-type: text/plain\r\ncontent-length: ${body.length}\r\n${lines}\r\n`,
    withBody ? body : "",
  ].join("");
}

export function badRequest(error: unknown): Refusal {
  if (error instanceof HeadTooLargeError) return tooLarge("head_too_large", "request", error);
  if (!(error instanceof MalformedError)) throw error;
  return new Refusal("bad_request", `malformed request: ${error.message}`);
}

export function badResponse(error: unknown, from: string): Refusal {
  if (error instanceof HeadTooLargeError) return tooLarge("bad_response", `response from ${from}`, error);
  if (!(error instanceof MalformedError)) throw error;
  const fix = "if the port does not speak HTTP, give it appProtocol: tcp";
  return new Refusal("bad_response", `malformed response from ${from}: ${error.message}; ${fix}`);
}

function tooLarge(code: "head_too_large" | "bad_response", what: string, error: Error): Refusal {
  return new Refusal(code, `${what}: ${error.message}; MeshConfig's sidecar.limits.maxHeadBytes raises the limit`);
}
