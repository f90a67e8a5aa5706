// CFSSL's HTTP API. Its signing profile, not the request, sets a certificate's lifetime.
import { createHmac } from "node:crypto";
import { toHex } from "../../crypto/bytes.ts";
import type { Certificate } from "../certificate.ts";
import { PkiError } from "../errors.ts";
import type { FileContent } from "../files.ts";
import type { Issuer } from "../issuer.ts";
import { type IssuerOptions, verifiedIssuer } from "../verified.ts";
import { certificatesIn, httpService, jsonOf, readToken, type ServiceOptions, statusError } from "./http.ts";

export interface CfsslOptions extends ServiceOptions, IssuerOptions {
  profile?: string | undefined;
  /** Chooses the CA on a multirootca server. */
  label?: string | undefined;
  /** In hex, as in the server's `auth_keys`. */
  authKey?: FileContent | undefined;
}

interface Envelope {
  success: boolean;
  result: { certificate?: unknown };
  errors: { message?: string }[];
}

export function createCfsslIssuer(options: CfsslOptions): Issuer {
  const { profile, label } = options;
  const name = profile ? `CFSSL profile "${profile}"` : "CFSSL";
  const send = httpService(name, options);
  const authKey = options.authKey === undefined ? undefined : readToken("the CFSSL auth key", options.authKey);
  if (authKey && !/^([\da-f]{2})+$/i.test(authKey)) {
    throw new PkiError("ISSUER_MISCONFIGURED", "the CFSSL auth key must be in hex, as in the server's auth_keys");
  }

  async function call(endpoint: string, request: object, signal?: AbortSignal): Promise<unknown> {
    const headers = { "content-type": "application/json" };
    const body = JSON.stringify(request);
    const answer = await send(`/api/v1/cfssl/${endpoint}`, { method: "POST", headers, body, signal });
    const { success, result, errors } = jsonOf<Envelope>(answer);
    if (success) return result?.certificate;
    const words = Array.isArray(errors) ? errors.map((error) => error?.message).join("; ") : "";
    if (answer.status !== 404 || words) throw statusError(name, answer, words);
    const needs = { sign: "a profile without an auth key", authsign: "a profile with an auth key" }[endpoint];
    const why = needs ?? (endpoint === "revoke" ? "-db-config" : "a CA");
    throw new PkiError("ISSUER_MISCONFIGURED", `${name} does not serve /${endpoint}; check that the server has ${why}`);
  }

  async function roots(signal?: AbortSignal): Promise<Certificate[]> {
    return certificatesIn(name, await call("info", { profile, label }, signal));
  }

  return verifiedIssuer(
    {
      name,
      roots,
      async issue({ csr, signal }) {
        const request = { certificate_request: csr, profile, label };
        const signed = authKey
          ? call("authsign", authenticate(request, authKey), signal)
          : call("sign", request, signal);
        return certificatesIn(name, await signed);
      },
      async revoke({ serial, authorityKeyId = new Uint8Array() }, { reason = "unspecified", signal } = {}) {
        const request = { serial: BigInt(`0x${serial}`).toString(), authority_key_id: toHex(authorityKeyId), reason };
        await call("revoke", request, signal);
      },
    },
    options,
  );
}

function authenticate(request: object, authKey: string): { token: string; request: string } {
  const bytes = Buffer.from(JSON.stringify(request));
  const token = createHmac("sha256", Buffer.from(authKey, "hex")).update(bytes).digest("base64");
  return { token, request: bytes.toString("base64") };
}
