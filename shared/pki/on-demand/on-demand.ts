import type { Logger } from "../../log.ts";
import { listAltNames, type Names } from "../csr.ts";
import { PkiError, quote } from "../errors.ts";
import type { Issuer } from "../issuer.ts";
import type { KeyType } from "../keys.ts";
import { type CertificateCache, MemoryCache } from "./cache.ts";
import { CertificateHooks, type ServedCertificate } from "./hooks.ts";
import { compilePolicy, entryName, type HostPolicy, namesFor, normalizeDomain, shortHash } from "./hosts.ts";
import { Keeper } from "./keeper.ts";

export interface OnDemandOptions {
  issuer: Issuer;
  /** `[]` for a process that is only a client. */
  hostPolicy: HostPolicy;
  /** In memory by default, so that each start orders anew. */
  cache?: CertificateCache | undefined;
  /** Stands in when a client sends no name. The policy must allow it. */
  defaultHost?: string | undefined;
  /** What the client certificate is for. */
  client?: Names | undefined;
  keyType?: KeyType | undefined;
  /** A wish: the issuer's own limits win. 30 days by default. */
  lifetimeMs?: number | undefined;
  /** By default: when the issuer advises, else after about two thirds of the life. */
  renewBeforeMs?: number | undefined;
  /** For getting one certificate. 5 minutes by default. */
  timeoutMs?: number | undefined;
  /** How many are kept in memory and renewed. Past it, the one unused for longest is dropped. 1,000 by default. */
  maxCertificates?: number | undefined;
  /** Asks the OCSP responder that a certificate names: staples a good answer, replaces a revoked one. On by default. */
  ocsp?: boolean | undefined;
  log?: Logger | undefined;
}

/** Timers stand still during a suspend, so wall time is looked at this often. */
const CHECK_INTERVAL_MS = 1000;
/** With a policy that is a function, clients choose the names, and so how much work there is. */
const MAX_PENDING = 64;

/** Gets certificates on first use, and keeps them fresh. */
export class OnDemandCertificates extends CertificateHooks {
  readonly #options: OnDemandOptions;
  readonly #cache: CertificateCache | undefined;
  readonly #allow: (host: string) => Promise<string>;
  /** By domain, the one used last at the end. */
  readonly #servers = new Map<string, Keeper>();
  #client: Keeper | undefined;
  readonly #timer: NodeJS.Timeout;
  #closed = false;

  constructor(options: OnDemandOptions) {
    super();
    this.#options = options;
    this.#allow = compilePolicy(options.hostPolicy);
    // Where clients choose the names, one cache in memory would grow without end. Each then has its own, dropped with it.
    this.#cache = options.cache ?? (typeof options.hostPolicy === "function" ? undefined : new MemoryCache());
    this.#timer = setInterval(() => this.#refreshDue(), CHECK_INTERVAL_MS).unref();
  }

  async get(host: string | undefined = this.#options.defaultHost): Promise<ServedCertificate> {
    if (host === undefined) {
      throw new PkiError("HOST_NOT_ALLOWED", "the client sent no server name, and there is no default host");
    }
    const domain = await this.#allow(normalizeDomain(host));
    const keeper = this.#servers.get(domain) ?? this.#admit(domain);
    this.#servers.delete(domain);
    this.#servers.set(domain, keeper);
    return keeper.get();
  }

  async getClient(): Promise<ServedCertificate> {
    const names = this.#options.client;
    if (!names) throw new PkiError("REQUEST_INVALID", "a client certificate needs names: set the `client` option");
    this.#client ??= this.#keep(`_client-${shortHash([names.commonName, ...listAltNames(names)].join())}`, names);
    return this.#client.get();
  }

  async reload(): Promise<void> {
    await Promise.all(
      this.#keepers().map(async (keeper) => {
        // A round that is under way may have read the cache already.
        if (keeper.busy) await keeper.refresh();
        await keeper.refresh();
      }),
    );
  }

  /** Stops renewing, and gives up orders that are under way. The issuer is the caller's to close. */
  async close(): Promise<void> {
    this.#closed = true;
    clearInterval(this.#timer);
    const keepers = this.#keepers();
    this.#servers.clear();
    this.#client = undefined;
    await Promise.all(keepers.map((keeper) => keeper.close()));
  }

  #keepers(): Keeper[] {
    return [...this.#servers.values(), ...(this.#client ? [this.#client] : [])];
  }

  #admit(domain: string): Keeper {
    const { hostPolicy, maxCertificates = 1000 } = this.#options;
    const empty = [...this.#servers].filter(([, keeper]) => !keeper.current);
    if (typeof hostPolicy === "function" && empty.filter(([, keeper]) => keeper.busy).length >= MAX_PENDING) {
      throw new PkiError("ISSUER_UNAVAILABLE", `${MAX_PENDING} certificates are on order; ${quote(domain)} must wait`);
    }
    // Names that cannot be had go first, so that they do not push out those in use.
    if (this.#servers.size >= maxCertificates) this.#drop(empty[0]?.[0] ?? this.#servers.keys().next().value!);
    return this.#keep(entryName(domain), namesFor([domain]), () => this.#stillAllowed(domain));
  }

  #keep(name: string, names: Names, checkAllowed?: () => Promise<void>): Keeper {
    if (this.#closed) throw new PkiError("REQUEST_INVALID", "these on-demand certificates have been closed");
    return new Keeper({ ...this.#options, cache: this.#cache ?? new MemoryCache(), name, names, checkAllowed });
  }

  #drop(domain: string): void {
    void this.#servers.get(domain)?.close();
    this.#servers.delete(domain);
  }

  #refreshDue(): void {
    if (this.#client?.due) void this.#client.refresh();
    const listed = typeof this.#options.hostPolicy !== "function";
    for (const keeper of this.#servers.values()) {
      // A name that a client chose, and that could not be had, is tried again only when a client asks again.
      if (keeper.due && (listed || keeper.current)) void keeper.refresh();
    }
  }

  async #stillAllowed(domain: string): Promise<void> {
    await this.#allow(domain).catch((error: unknown) => {
      if (error instanceof PkiError && error.code === "HOST_NOT_ALLOWED") this.#drop(domain);
      throw error;
    });
  }
}
