// The PKI secrets engine of Vault and OpenBao, through `sign`, so that keys stay where they were made.
import type { Certificate } from "../certificate.ts";
import type { Csr } from "../csr.ts";
import { PkiError } from "../errors.ts";
import type { Issuer } from "../issuer.ts";
import { KEY_TYPES, type KeyType } from "../key-types.ts";
import { type IssuerOptions, verifiedIssuer } from "../verified.ts";
import { certificatesIn, jsonOf } from "./http.ts";
import { VaultSession, type VaultSessionOptions } from "./vault-session.ts";

export interface VaultOptions extends VaultSessionOptions, IssuerOptions {
  role: string;
  /** Where the engine is mounted; `pki` by default. */
  mount?: string | undefined;
}

interface Signed {
  data: { certificate?: unknown; issuing_ca?: unknown; ca_chain?: unknown };
}

export function createVaultIssuer(options: VaultOptions): Issuer {
  const { role } = options;
  const mount = (options.mount ?? "pki").replace(/^\/+|\/+$/g, "");
  const name = `Vault role ${mount}/roles/${role}`;
  const session = new VaultSession(options);

  async function sign(csr: Csr, seconds: number, signal?: AbortSignal): Promise<Certificate[]> {
    // A role takes names from the CSR or from these fields, as its use_csr_* settings say.
    const request = {
      csr: csr.pem,
      common_name: csr.commonName ?? csr.dnsNames[0] ?? csr.ipAddresses[0],
      alt_names: csr.dnsNames.join(","),
      uri_sans: csr.uris.join(","),
      ip_sans: csr.ipAddresses.join(","),
      exclude_cn_from_sans: true,
      ttl: `${seconds}s`,
    };
    const answer = await session.write(`${mount}/sign/${role}`, request, signal);
    if (answer.status !== 200) throw explain(session.errorFor(name, answer), csr);
    const { certificate, issuing_ca, ca_chain } = jsonOf<Signed>(answer).data ?? {};
    return certificatesIn(name, certificate, issuing_ca, ...[ca_chain].flat());
  }

  return verifiedIssuer(
    {
      name,
      async issue({ lifetimeMs, signal }, csr) {
        try {
          return await sign(csr, Math.ceil(lifetimeMs / 1000), signal);
        } catch (error) {
          // Vault refuses to sign past its CA's end, and says when that is.
          const end =
            error instanceof PkiError && /expiration of the CA certificate at ([\dT:-]+Z)/.exec(error.message);
          if (!end) throw error;
          const seconds = Math.floor((Date.parse(end[1]!) - Date.now()) / 1000) - 2;
          if (seconds > 0) return sign(csr, seconds, signal);
          throw new PkiError("ISSUER_EXPIRED", `${name} cannot sign: its CA ends at ${end[1]}; rotate it`);
        }
      },
      async revoke({ serial }, { signal } = {}) {
        const answer = await session.write(
          `${mount}/revoke`,
          { serial_number: serial.match(/../g)!.join(":") },
          signal,
        );
        if (answer.status !== 200 && answer.status !== 204) throw session.errorFor(name, answer);
      },
      close: () => session.close(),
    },
    options,
  );
}

/** Vault tells its refusals apart only in words. */
function explain(error: PkiError, csr: Csr): PkiError {
  const { message } = error;
  const keyType = wantedKeyType(message, csr);
  if (keyType) return new PkiError("KEY_TYPE_REFUSED", message, { keyType });
  if (/URI Subject Alternative Names/i.test(message)) {
    const pattern = csr.uris[0]?.replace(/^(\w+:\/\/[^/]*).*/, "$1/*");
    return new PkiError("URIS_REFUSED", `${message}; set allowed_uri_sans="${pattern}" on the role`);
  }
  if (/unknown role|no handler for route|unsupported path/.test(message)) {
    return new PkiError("ISSUER_MISCONFIGURED", `${message}; check the role and the mount`);
  }
  return error;
}

function wantedKeyType(message: string, csr: Csr): KeyType | undefined {
  const family = /role requires keys of type (rsa|ec|ed25519)\b/.exec(message)?.[1];
  if (family) return KEY_TYPES.find((type) => type.startsWith(family));
  const bits = /role requires a minimum of a (\d+)-bit key/.exec(message)?.[1];
  if (!bits) return undefined;
  const prefix = csr.publicKey.algorithm === "rsa" ? "rsa-" : "ecdsa-p";
  return KEY_TYPES.find((type) => type.startsWith(prefix) && Number(type.slice(prefix.length)) >= Number(bits));
}
