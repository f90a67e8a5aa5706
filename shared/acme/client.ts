import type { Certificate } from "../pki/certificate.ts";
import { createCsr, readCsr } from "../pki/csr.ts";
import { PkiError, quote } from "../pki/errors.ts";
import type { FileContent } from "../pki/files.ts";
import { MIN_LIFETIME_MS, type RevocationReason, type RevokeOptions } from "../pki/issuer.ts";
import { type HttpAnswer, jsonOf } from "../pki/issuers/http.ts";
import { generateKey, type KeyPair, type KeyType, type PrivateKey } from "../pki/keys.ts";
import { namesFor } from "../pki/on-demand/hosts.ts";
import { DEFAULT_TIMEOUT_MS } from "../pki/on-demand/obtain.ts";
import { verifiedIssuer } from "../pki/verified.ts";
import { isProblem } from "./errors.ts";
import { bindAccount, type ExternalAccount, publicJwk, sign, thumbprint } from "./jws.ts";
import { type OrderSettings, runOrder } from "./order.ts";
import { fetchRenewalInfo, type RenewalInfo } from "./renewal-info.ts";
import { AcmeServer, locationOf, type ServerOptions } from "./server.ts";

export interface AcmeClientOptions extends ServerOptions {
  accountKey: PrivateKey;
}

export interface Account {
  url: string;
  status: string;
  /** Undefined where the CA keeps none. */
  contact: string[] | undefined;
}

export interface Registration {
  /** Needed where the CA has terms of service. A function is given their address. */
  acceptTerms?: boolean | ((url: string) => boolean | Promise<boolean>) | undefined;
  /** E-mail addresses, or `mailto:` URLs. */
  contact?: readonly string[] | undefined;
  externalAccount?: ExternalAccount | undefined;
}

export interface OrderOptions extends OrderSettings {
  /** The certificate being renewed, which spares rate limits. */
  replaces?: Certificate | undefined;
  /** 5 minutes by default. */
  timeoutMs?: number | undefined;
  signal?: AbortSignal | undefined;
}

/** RFC 5280 §5.3.1. */
const REVOCATION_CODES: Readonly<Record<RevocationReason, number>> = {
  unspecified: 0,
  keyCompromise: 1,
  affiliationChanged: 3,
  superseded: 4,
  cessationOfOperation: 5,
};

/** One account key's dealings with one CA (RFC 8555). It stores nothing. */
export class AcmeClient {
  readonly #server: AcmeServer;
  #key: PrivateKey;
  #accountUrl: string | undefined;

  constructor(options: AcmeClientOptions) {
    this.#server = new AcmeServer(options);
    this.#key = options.accountKey;
  }

  /** The account that this key has, if any. */
  async findAccount(signal?: AbortSignal): Promise<Account | undefined> {
    try {
      return await this.#newAccount({ onlyReturnExisting: true }, signal);
    } catch (error) {
      if (isProblem(error, "accountDoesNotExist")) return undefined;
      throw error;
    }
  }

  async register(registration: Registration, signal?: AbortSignal): Promise<Account> {
    const { acceptTerms = false, contact, externalAccount } = registration;
    const { newAccount, meta } = await this.#server.directory(signal);
    const terms = meta?.termsOfService;
    const agreed = typeof acceptTerms === "function" ? !!terms && (await acceptTerms(terms)) : acceptTerms;
    if (terms && agreed !== true) {
      const how = "read them, and if you agree pass --accept-tos (in the library, acceptTerms)";
      throw new PkiError("ISSUER_MISCONFIGURED", `the CA has terms of service at ${quote(terms)}; ${how}`);
    }
    if (meta?.externalAccountRequired && !externalAccount) {
      const what = "a key ID and an HMAC key from your account with it (external account binding)";
      throw new PkiError("ISSUER_MISCONFIGURED", `the CA requires ${what}`);
    }
    const payload = {
      termsOfServiceAgreed: agreed === true || undefined,
      contact: contact?.length ? contactUrls(contact) : undefined,
      externalAccountBinding: externalAccount && (await bindAccount(externalAccount, newAccount, this.#key)),
    };
    return this.#newAccount(payload, signal);
  }

  updateContact(contact: readonly string[], signal?: AbortSignal): Promise<Account> {
    return this.#updateAccount({ contact: contactUrls(contact) }, signal);
  }

  /** Cannot be undone. Certificates stay valid. */
  deactivate(signal?: AbortSignal): Promise<Account> {
    return this.#updateAccount({ status: "deactivated" }, signal);
  }

  /** Store the new key first: if the answer is lost, only `findAccount` can tell which key works. */
  async changeKey(newKey: PrivateKey, signal?: AbortSignal): Promise<void> {
    const url = await this.#endpoint("keyChange", signal);
    const change = { account: await this.#kid(signal), oldKey: publicJwk(this.#key) };
    await this.#post(url, await sign(newKey, { url }, change), signal);
    this.#key = newKey;
  }

  /** Makes a key, and gets a certificate for these domains, wildcards and IP addresses. */
  async order(domains: readonly string[], options: OrderOptions & { keyType?: KeyType }): Promise<KeyPair> {
    const key = await generateKey(options.keyType);
    return { key, chain: await this.orderForCsr(createCsr(key, namesFor(domains)), options) };
  }

  /** The certificate and its intermediates, checked against the request. */
  async orderForCsr(content: FileContent, options: OrderOptions): Promise<Certificate[]> {
    const { timeoutMs = DEFAULT_TIMEOUT_MS } = options;
    const csr = readCsr(content);
    const run = async (signal: AbortSignal): Promise<Certificate[]> => {
      const { newOrder, renewalInfo } = await this.#server.directory(signal);
      const context = {
        ...options,
        newOrderUrl: newOrder,
        replaces: renewalInfo ? options.replaces : undefined,
        thumbprint: await thumbprint(this.#key),
        post: (url: string, payload?: object) => this.#post(url, payload, signal),
        signal,
      };
      return runOrder(context, csr);
    };
    // The CA alone sets the lifetime, so asking a second time for a shorter one would only spend a rate limit.
    let running: Promise<Certificate[]> | undefined;
    const checked = verifiedIssuer(
      { name: "the ACME server", issue: ({ signal }) => (running ??= run(signal!)) },
      { timeoutMs },
    );
    try {
      return await checked.issue({ csr: csr.pem, lifetimeMs: MIN_LIFETIME_MS, signal: options.signal });
    } finally {
      // After a time-out, challenges are still being cleaned up.
      await running?.catch(() => {});
    }
  }

  /** With the certificate's own `key`, no account is needed. One that is already revoked is no error. */
  async revoke(certificate: Certificate, options: RevokeOptions & { key?: PrivateKey } = {}): Promise<void> {
    const { key, reason, signal } = options;
    const url = await this.#endpoint("revokeCert", signal);
    const payload = {
      certificate: Buffer.from(certificate.der).toString("base64url"),
      reason: reason && REVOCATION_CODES[reason],
    };
    try {
      await (key ? this.#server.post(url, payload, { key }, signal) : this.#post(url, payload, signal));
    } catch (error) {
      if (!isProblem(error, "alreadyRevoked")) throw error;
    }
  }

  /** Undefined where the CA gives no such advice. */
  renewalInfo(certificate: Certificate, signal?: AbortSignal): Promise<RenewalInfo | undefined> {
    return fetchRenewalInfo(this.#server, certificate, signal);
  }

  async #newAccount(payload: object, signal?: AbortSignal): Promise<Account> {
    const { newAccount } = await this.#server.directory(signal);
    const answer = await this.#server.post(newAccount, payload, { key: this.#key }, signal);
    this.#accountUrl = locationOf(answer);
    return accountOf(this.#accountUrl, answer);
  }

  async #updateAccount(payload: object, signal?: AbortSignal): Promise<Account> {
    const url = await this.#kid(signal);
    return accountOf(url, await this.#post(url, payload, signal));
  }

  async #post(url: string, payload: object | undefined, signal?: AbortSignal): Promise<HttpAnswer> {
    return this.#server.post(url, payload, { key: this.#key, kid: await this.#kid(signal) }, signal);
  }

  async #kid(signal?: AbortSignal): Promise<string> {
    const url = this.#accountUrl ?? (await this.findAccount(signal))?.url;
    if (url) return url;
    throw new PkiError("ISSUER_MISCONFIGURED", "the CA has no account for this key; register one first");
  }

  async #endpoint(name: "keyChange" | "revokeCert", signal?: AbortSignal): Promise<string> {
    const url = (await this.#server.directory(signal))[name];
    if (url) return url;
    throw new PkiError("ISSUER_REFUSED", `the ACME server does not offer ${name}`);
  }
}

export function contactUrls(contact: readonly string[]): string[] {
  return contact.map((each) => (each.includes(":") ? each : `mailto:${each}`));
}

function accountOf(url: string, answer: HttpAnswer): Account {
  const { status = "valid", contact } = jsonOf<Account>(answer);
  return { url, status, contact: Array.isArray(contact) ? contact : undefined };
}
