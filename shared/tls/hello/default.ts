import { EMPTY } from "../../crypto/bytes.ts";
import { OCSP } from "../messages/certificate.ts";
import {
  CERTIFICATE_ONLY_SCHEMES,
  Extension,
  enabled,
  GROUPS,
  PSK_DHE_KE,
  SCHEMES,
  SUITES,
  TLS_1_3,
} from "../registry.ts";
import type { ClientOptions, CommonOptions } from "../types.ts";
import type { HelloExtension, HelloSpec } from "./spec.ts";

export const STATUS_REQUEST: HelloExtension = { type: Extension.status_request, data: Uint8Array.of(OCSP, 0, 0, 0, 0) };
export const SCT_REQUEST: HelloExtension = { type: Extension.signed_certificate_timestamp, data: EMPTY };
export const PSK_MODES: HelloExtension = { type: Extension.psk_key_exchange_modes, data: Uint8Array.of(1, PSK_DHE_KE) };

export function offeredSchemes({ signatureSchemes }: CommonOptions): number[] {
  return [...enabled(SCHEMES, signatureSchemes).map(({ id }) => id), ...CERTIFICATE_ONLY_SCHEMES];
}

export function defaultSpec(options: ClientOptions): HelloSpec {
  const groups = enabled(GROUPS, options.groups);
  // A share for the first group, and for any other whose key is a part of that share.
  const isFree = (name: string): boolean => groups[0]!.parts.some((part) => part.name === name);
  const shared = groups.filter(({ parts }) => parts.every(({ name }) => isFree(name)));
  return {
    suites: enabled(SUITES, options.suites).map(({ id }) => id),
    extensions: [
      { type: "server_name" },
      { type: "supported_versions", versions: [TLS_1_3] },
      { type: "supported_groups", groups: groups.map(({ id }) => id) },
      { type: "key_share", groups: shared.map(({ id }) => id) },
      { type: "signature_algorithms", schemes: offeredSchemes(options) },
      { type: "alpn" },
      STATUS_REQUEST,
      SCT_REQUEST,
      ...(options.sessions ? [PSK_MODES] : []),
      { type: "padding" },
    ],
  };
}
