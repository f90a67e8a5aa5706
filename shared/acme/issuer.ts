import { readCsr } from "../pki/csr.ts";
import { withDeadline } from "../pki/deadline.ts";
import type { Issuer } from "../pki/issuer.ts";
import { DEFAULT_TIMEOUT_MS } from "../pki/on-demand/obtain.ts";
import { identifiersOf, type OrderSettings } from "./order.ts";
import { fetchRenewalInfo } from "./renewal-info.ts";
import { AcmeServer } from "./server.ts";
import { StoredAccount, type StoredAccountOptions } from "./stored-account.ts";

export interface AcmeIssuerOptions extends StoredAccountOptions, OrderSettings {
  /** For one order, and for each other dealing with the CA. 5 minutes by default. */
  timeoutMs?: number | undefined;
}

/** An ACME CA as an Issuer. It registers on first use, and the CA alone decides how long certificates live. */
export function createAcmeIssuer(options: AcmeIssuerOptions): Issuer {
  const server = new AcmeServer(options);
  const account = new StoredAccount(options);
  const limited = <T>(signal: AbortSignal | undefined, work: (signal: AbortSignal) => Promise<T>): Promise<T> =>
    withDeadline("the ACME server", options.timeoutMs ?? DEFAULT_TIMEOUT_MS, signal, work);
  return {
    name: `ACME at ${server.url}`,
    // ACME has no way to ask for them: peers are expected to know a public CA's roots.
    roots: async () => [],
    async issue({ csr, replaces, signal }) {
      // What no ACME CA can sign is refused before an account is made for it.
      identifiersOf(readCsr(csr));
      const { client } = await limited(signal, (limit) => account.open(limit));
      return client.orderForCsr(csr, { ...options, replaces, signal });
    },
    revoke: (certificate, { reason, signal } = {}) =>
      limited(signal, async (limit) =>
        (await account.existing(limit)).client.revoke(certificate, { reason, signal: limit }),
      ),
    renewalWindow: (chain, signal) => limited(signal, (limit) => fetchRenewalInfo(server, chain[0]!, limit)),
  };
}
