// An account whose key is kept in a cache. The key is all there is to keep: the CA finds the account by it.
import { PkiError } from "../pki/errors.ts";
import { privateKeyToPem, readPrivateKey } from "../pki/files.ts";
import { generateKey, type PrivateKey } from "../pki/keys.ts";
import { type CertificateCache, getOrAdd } from "../pki/on-demand/cache.ts";
import { shortHash } from "../pki/on-demand/hosts.ts";
import { type Account, AcmeClient, contactUrls, type Registration } from "./client.ts";
import { AcmeServer, type ServerOptions } from "./server.ts";

export interface StoredAccountOptions extends ServerOptions, Registration {
  cache: CertificateCache;
}

export interface OpenAccount {
  client: AcmeClient;
  account: Account;
}

export class StoredAccount {
  readonly #options: StoredAccountOptions;
  readonly #file: string;
  /** Holds the new key while a change is under way, so that a crash in the middle loses neither. */
  readonly #nextFile: string;
  #lastKey: PrivateKey | undefined;
  #registering: Promise<unknown> = Promise.resolve();

  constructor(options: StoredAccountOptions) {
    this.#options = options;
    this.#file = `_account-${shortHash(new AcmeServer(options).url)}.key`;
    this.#nextFile = `${this.#file}.next`;
  }

  /** Registers if there is no account yet. */
  async open(signal?: AbortSignal): Promise<OpenAccount> {
    // One at a time, or orders that start together would each register.
    const opening = this.#registering.then(async () => (await this.#find(signal)) ?? this.#register(signal));
    this.#registering = opening.catch(() => {});
    const { client, account } = await opening;
    const wanted = contactUrls(this.#options.contact ?? []);
    const outdated = wanted.length > 0 && account.contact !== undefined && account.contact.join() !== wanted.join();
    return { client, account: outdated ? await client.updateContact(wanted, signal) : account };
  }

  /** Never registers. */
  async existing(signal?: AbortSignal): Promise<OpenAccount> {
    const found = await this.#find(signal);
    if (found) return found;
    throw new PkiError("ISSUER_MISCONFIGURED", `the cache holds no account with ${this.#options.directoryUrl}`);
  }

  async changeKey(signal?: AbortSignal): Promise<Account> {
    const { client, account } = await this.existing(signal);
    const pem = await getOrAdd(this.#options.cache, this.#nextFile, newKey);
    await client.changeKey(readPrivateKey(pem), signal);
    await this.#promote(pem);
    return account;
  }

  /** The next `open` makes a new account. */
  async deactivate(signal?: AbortSignal): Promise<Account> {
    const account = await (await this.existing(signal)).client.deactivate(signal);
    await this.#options.cache.delete(this.#file);
    return account;
  }

  /** The cache is read each time, since another process may have changed the key. */
  async #find(signal?: AbortSignal): Promise<OpenAccount | undefined> {
    const { cache } = this.#options;
    const key = await cache.get(this.#file).then(
      (pem) => (pem === undefined ? undefined : this.#read(pem, this.#file)),
      (error: unknown) => this.#lastKey ?? Promise.reject(error),
    );
    const found = key && (await this.#lookUp(key, signal));
    if (found) return found;
    const next = await cache.get(this.#nextFile);
    const changed = next === undefined ? undefined : await this.#lookUp(this.#read(next, this.#nextFile), signal);
    if (changed) await this.#promote(next!);
    return changed;
  }

  async #lookUp(accountKey: PrivateKey, signal?: AbortSignal): Promise<OpenAccount | undefined> {
    const client = new AcmeClient({ ...this.#options, accountKey });
    const account = await client.findAccount(signal);
    if (account) this.#lastKey = accountKey;
    return account && { client, account };
  }

  async #register(signal?: AbortSignal): Promise<OpenAccount> {
    const accountKey = this.#read(await getOrAdd(this.#options.cache, this.#file, newKey), this.#file);
    const client = new AcmeClient({ ...this.#options, accountKey });
    const account = await client.register(this.#options, signal);
    this.#lastKey = accountKey;
    return { client, account };
  }

  async #promote(pem: string): Promise<void> {
    await this.#options.cache.put(this.#file, pem);
    await this.#options.cache.delete(this.#nextFile);
  }

  #read(pem: string, file: string): PrivateKey {
    try {
      return readPrivateKey(pem);
    } catch {
      const remedy = "restore it, or delete it to start a new account";
      throw new PkiError("CACHE_DAMAGED", `the ACME account key ${file} in the cache is damaged; ${remedy}`);
    }
  }
}

async function newKey(): Promise<string> {
  return privateKeyToPem(await generateKey());
}
