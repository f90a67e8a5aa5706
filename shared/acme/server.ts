// Talking to an ACME server: its directory, its nonces, and when to try again.
import { setTimeout as sleep } from "node:timers/promises";
import { PkiError, quote } from "../pki/errors.ts";
import type { FileContent } from "../pki/files.ts";
import { caAsPem, type HttpAnswer, httpRequest, jsonOf, retryAfterOf } from "../pki/issuers/http.ts";
import type { PrivateKey } from "../pki/keys.ts";
import { backoffMs } from "../pki/renewal.ts";
import { VERSION } from "../version.ts";
import { AcmeError, badAnswer, type Problem } from "./errors.ts";
import { sign } from "./jws.ts";

export interface ServerOptions {
  /** There is no default: which CA to deal with is the user's choice. */
  directoryUrl: string;
  /** The CAs of the directory's https certificate, where the system's do not cover it. */
  ca?: FileContent | undefined;
}

export interface Directory {
  newNonce: string;
  newAccount: string;
  newOrder: string;
  revokeCert?: string;
  keyChange?: string;
  renewalInfo?: string;
  meta?: { termsOfService?: string; externalAccountRequired?: boolean; profiles?: Record<string, string> };
}

/** An account signs with its URL as `kid`. Any other key signs for itself. */
export interface Signatory {
  key: PrivateKey;
  kid?: string | undefined;
}

const WHO = "the ACME server";
const HEADERS = { "user-agent": `postern/${VERSION}` };
const DIRECTORY_LIFE_MS = 3_600_000;
const MAX_NONCES = 8;
const MAX_BAD_NONCES = 30;
const MAX_RETRIES = 3;
/** A longer Retry-After is a rate limit, which the caller hears of at once. */
const MAX_WAIT_MS = 60_000;

export class AcmeServer {
  readonly url: string;
  readonly #ca: string | undefined;
  #directory: { value: Directory; until: number } | undefined;
  #nonces: string[] = [];

  constructor({ directoryUrl, ca }: ServerOptions) {
    const url = URL.parse(directoryUrl);
    if (url?.protocol !== "https:" || url.username || url.password) {
      throw new PkiError("ISSUER_MISCONFIGURED", "the ACME directory must be an https URL with no user or password");
    }
    this.url = url.href;
    this.#ca = caAsPem(ca);
  }

  async directory(signal?: AbortSignal): Promise<Directory> {
    if (this.#directory && Date.now() < this.#directory.until) return this.#directory.value;
    const value = jsonOf<Directory>(await this.get(this.url, signal));
    if (!value.newNonce || !value.newAccount || !value.newOrder) {
      throw new PkiError("ISSUER_MISCONFIGURED", `${this.url} is not an ACME directory: it lists no newOrder`);
    }
    this.#directory = { value: value as Directory, until: Date.now() + DIRECTORY_LIFE_MS };
    return this.#directory.value;
  }

  get(url: string, signal?: AbortSignal): Promise<HttpAnswer> {
    return this.#retry(() => this.#send(url, "GET", undefined, signal), signal);
  }

  /** Without a payload, it only reads. */
  post(url: string, payload: object | undefined, { key, kid }: Signatory, signal?: AbortSignal): Promise<HttpAnswer> {
    const attempt = async (): Promise<HttpAnswer> => {
      const nonce = await this.#takeNonce(signal);
      return this.#send(url, "POST", JSON.stringify(await sign(key, { url, nonce, kid }, payload)), signal);
    };
    return this.#retry(attempt, signal, payload === undefined);
  }

  async #retry(attempt: () => Promise<HttpAnswer>, signal?: AbortSignal, evenUnanswered = false): Promise<HttpAnswer> {
    for (let badNonces = 0, retries = 0; ; ) {
      try {
        return await attempt();
      } catch (error) {
        const answered = error instanceof AcmeError;
        // §6.5: the refusal brought a fresh nonce, and the request had no effect.
        if (answered && error.problem === "badNonce" && ++badNonces <= MAX_BAD_NONCES) continue;
        if (!(error instanceof PkiError) || error.code !== "ISSUER_UNAVAILABLE") throw error;
        const wait = error.retryAfterMs ?? backoffMs(retries + 1);
        if (!(answered || evenUnanswered) || ++retries > MAX_RETRIES || wait > MAX_WAIT_MS) throw error;
        await pause(wait, signal);
      }
    }
  }

  async #takeNonce(signal?: AbortSignal): Promise<string> {
    const spare = this.#nonces.pop();
    if (spare) return spare;
    const nonce = nonceOf(await this.#send((await this.directory(signal)).newNonce, "HEAD", undefined, signal));
    if (!nonce) throw badAnswer("sent no nonce");
    return nonce;
  }

  async #send(address: string, method: string, body: string | undefined, signal?: AbortSignal): Promise<HttpAnswer> {
    const url = URL.parse(address);
    if (url?.protocol !== "https:") throw badAnswer(`named ${quote(String(address))}, which is not an https URL`);
    const headers = body ? { ...HEADERS, "content-type": "application/jose+json" } : HEADERS;
    const answer = await httpRequest(WHO, url, { method, headers, body, ca: this.#ca, signal });
    const nonce = body && nonceOf(answer);
    if (nonce) this.#nonces = [...this.#nonces.slice(1 - MAX_NONCES), nonce];
    if (answer.status < 300) return answer;
    const busy = answer.status === 429 || answer.status >= 500;
    const problem = { detail: answer.body.toString(), ...jsonOf<Problem>(answer) };
    const what = `${WHO} ${busy ? "is unavailable" : "refused"} (HTTP ${answer.status})`;
    throw new AcmeError(busy ? "ISSUER_UNAVAILABLE" : "ISSUER_REFUSED", what, problem, retryAfterOf(answer));
  }
}

/** Rejects with the signal's own reason, which says what timed out. */
export async function pause(ms: number, signal?: AbortSignal): Promise<void> {
  await sleep(ms, undefined, { signal }).catch(() => signal?.throwIfAborted());
}

export function locationOf({ headers }: HttpAnswer): string {
  if (headers.location) return headers.location;
  throw badAnswer("sent no Location");
}

function nonceOf({ headers }: HttpAnswer): string | undefined {
  return headers["replay-nonce"]?.toString();
}
