// Talking to Vault or OpenBao with a token that stays valid.
import { readFile } from "node:fs/promises";
import { type Logger, messageOf } from "../../log.ts";
import { withDeadline } from "../deadline.ts";
import { PkiError } from "../errors.ts";
import type { FileContent } from "../files.ts";
import { backoffMs } from "../renewal.ts";
import {
  type HttpAnswer,
  httpService,
  jsonOf,
  readToken,
  type Send,
  type ServiceOptions,
  statusError,
} from "./http.ts";
import { POD_ACCOUNT_FOLDER } from "./kubernetes-api.ts";

export interface VaultSessionOptions extends ServiceOptions {
  /** A token, which is then renewed, or a Kubernetes auth role to log in with. */
  auth: { token: FileContent } | { kubernetes: KubernetesAuth };
  /** A Vault namespace. */
  namespace?: string | undefined;
  log?: Logger | undefined;
}

interface KubernetesAuth {
  role: string;
  /** `kubernetes` by default. */
  mount?: string | undefined;
  /** The pod's service account token by default. */
  tokenFile?: string | undefined;
}

interface Envelope {
  errors: string[];
  auth: { client_token?: string; lease_duration?: number };
  data: { ttl?: number; renewable?: boolean };
}

const SERVICE_ACCOUNT_TOKEN = `${POD_ACCOUNT_FOLDER}/token`;
const AUTH_TIMEOUT_MS = 15_000;
const MAX_RENEWAL_GAP_MS = 3_600_000;
/** A policy that refuses us refuses each new token too, so logins must not follow refusals one for one. */
const MIN_LOGIN_GAP_MS = 5000;

export class VaultSession {
  readonly #options: VaultSessionOptions;
  readonly #send: Send;
  #token = { value: "", obtainedAt: 0, useUntil: 0 };
  #login: Promise<void> | undefined;
  #timer: NodeJS.Timeout | undefined;
  readonly #closed = new AbortController();

  constructor(options: VaultSessionOptions) {
    this.#options = options;
    this.#send = httpService("Vault", options);
    if (!("token" in options.auth)) return;
    this.#token.value = readToken("the Vault token", options.auth.token);
    void this.#keepTokenAlive(0);
  }

  /** Resolves for any status but 403, whose cause it finds out. */
  async write(path: string, body: object, signal?: AbortSignal): Promise<HttpAnswer> {
    await this.#logInIf(Date.now() >= this.#token.useUntil);
    let answer = await this.#call(path, body, signal);
    if (answer.status === 403 && (await this.#logInIf(Date.now() > this.#token.obtainedAt + MIN_LOGIN_GAP_MS))) {
      answer = await this.#call(path, body, signal);
    }
    if (answer.status !== 403) return answer;

    const rule = `path "${path}" { capabilities = ["update"] }`;
    // Vault answers a dead token and a missing rule alike. Nearly every live token may look itself up.
    const alive = (await this.#call("auth/token/lookup-self", undefined, signal)).status === 200;
    const why = alive
      ? `the token's policy lacks ${rule}`
      : `the token has expired, was revoked or is wrong; if it is not, its policy lacks ${rule}`;
    throw new PkiError("ISSUER_MISCONFIGURED", `Vault denied permission: ${why}`);
  }

  errorFor(who: string, answer: HttpAnswer, ...otherSecrets: string[]): PkiError {
    const { errors } = jsonOf<Envelope>(answer);
    const words = Array.isArray(errors) ? errors.join("; ") : "";
    return statusError(who, answer, words, [this.#token.value, ...otherSecrets]);
  }

  close(): void {
    this.#closed.abort();
    clearTimeout(this.#timer);
  }

  #call(path: string, body: object | undefined, signal?: AbortSignal, token = this.#token.value): Promise<HttpAnswer> {
    const { namespace } = this.#options;
    return this.#send(`/v1/${path.split("/").map(encodeURIComponent).join("/")}`, {
      method: body ? "POST" : "GET",
      headers: {
        "content-type": "application/json",
        "x-vault-request": "true",
        ...(token && { "x-vault-token": token }),
        ...(namespace && { "x-vault-namespace": namespace }),
      },
      body: body && JSON.stringify(body),
      signal,
    });
  }

  async #logInIf(needed: boolean): Promise<boolean> {
    const { auth } = this.#options;
    if (!needed || !("kubernetes" in auth)) return false;
    this.#login ??= this.#logIn(auth.kubernetes).finally(() => {
      this.#login = undefined;
    });
    await this.#login;
    return true;
  }

  async #logIn({ role, mount = "kubernetes", tokenFile = SERVICE_ACCOUNT_TOKEN }: KubernetesAuth): Promise<void> {
    // The kubelet replaces the file, so it is read each time.
    const content = await readFile(tokenFile).catch((error: unknown) => {
      throw new PkiError("ISSUER_MISCONFIGURED", `Vault's Kubernetes auth needs a token: ${messageOf(error)}`);
    });
    const jwt = readToken(tokenFile, content);
    const who = `Vault's login at auth/${mount} as role "${role}"`;
    const obtainedAt = Date.now();
    const answer = await withDeadline(who, AUTH_TIMEOUT_MS, undefined, (signal) =>
      this.#call(`auth/${mount}/login`, { role, jwt }, signal, ""),
    );
    if (answer.status !== 200) throw this.errorFor(who, answer, jwt);
    const { client_token, lease_duration } = jsonOf<Envelope>(answer).auth ?? {};
    const value = readToken(`the token from ${who}`, String(client_token ?? ""));
    this.#token = { value, obtainedAt, useUntil: obtainedAt + (lease_duration || Number.POSITIVE_INFINITY) * 500 };
  }

  async #keepTokenAlive(failures: number): Promise<void> {
    let waitMs: number | undefined;
    let failed = false;
    try {
      waitMs = await withDeadline("Vault", AUTH_TIMEOUT_MS, this.#closed.signal, (signal) => this.#renewToken(signal));
    } catch (error) {
      if (this.#closed.signal.aborted) return;
      failed = true;
      waitMs = backoffMs(failures + 1);
      // Once for each spell of failure: requests for certificates report it again and again.
      if (failures === 0) this.#options.log?.warn("could not renew the Vault token", { error: messageOf(error) });
    }
    if (waitMs === undefined || this.#closed.signal.aborted) return;
    this.#timer = setTimeout(() => void this.#keepTokenAlive(failed ? failures + 1 : 0), waitMs).unref();
  }

  /** How long to wait before the next renewal; undefined when none will help. */
  async #renewToken(signal: AbortSignal): Promise<number | undefined> {
    const renewal = await this.#call("auth/token/renew-self", {}, signal);
    if (renewal.status === 200) {
      const seconds = jsonOf<Envelope>(renewal).auth?.lease_duration ?? 0;
      return Math.min(MAX_RENEWAL_GAP_MS, Math.max(500, (seconds * 1000) / 3));
    }
    const lookup = await this.#call("auth/token/lookup-self", undefined, signal);
    if (lookup.status !== 200) throw this.errorFor("Vault's auth/token/renew-self", renewal);
    const { ttl, renewable } = jsonOf<Envelope>(lookup).data ?? {};
    if (!ttl) return undefined;
    if (renewable && renewal.status === 403) {
      const rule = 'path "auth/token/renew-self" { capabilities = ["update"] }';
      throw new PkiError("ISSUER_MISCONFIGURED", `it expires in ${ttl} s, and its policy lacks ${rule}`);
    }
    if (renewable) throw this.errorFor("Vault's auth/token/renew-self", renewal);
    this.#options.log?.warn("the Vault token cannot be renewed; replace it before it expires", { secondsLeft: ttl });
    return undefined;
  }
}
