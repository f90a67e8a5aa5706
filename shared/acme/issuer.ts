import { readCsr } from "../pki/csr.ts";
import type { Issuer } from "../pki/issuer.ts";
import { identifiersOf, type OrderSettings } from "./order.ts";
import { fetchRenewalInfo } from "./renewal-info.ts";
import { AcmeServer } from "./server.ts";
import { StoredAccount, type StoredAccountOptions } from "./stored-account.ts";

export interface AcmeIssuerOptions extends StoredAccountOptions, OrderSettings {
  /** For one order. 5 minutes by default. */
  timeoutMs?: number | undefined;
}

/** An ACME CA as an Issuer. It registers on first use, and the CA alone decides how long certificates live. */
export function createAcmeIssuer(options: AcmeIssuerOptions): Issuer {
  const server = new AcmeServer(options);
  const account = new StoredAccount(options);
  return {
    name: `ACME at ${server.url}`,
    // ACME has no way to ask for them: peers are expected to know a public CA's roots.
    roots: async () => [],
    async issue({ csr, replaces, signal }) {
      // What no ACME CA can sign is refused before an account is made for it.
      identifiersOf(readCsr(csr));
      const { client } = await account.open(signal);
      return client.orderForCsr(csr, { ...options, replaces, signal });
    },
    async revoke(certificate, revocation = {}) {
      await (await account.existing(revocation.signal)).client.revoke(certificate, revocation);
    },
    renewalWindow: (chain, signal) => fetchRenewalInfo(server, chain[0]!, signal),
  };
}
