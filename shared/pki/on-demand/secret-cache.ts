import { PkiError } from "../errors.ts";
import { type HttpAnswer, jsonOf, quoteAnswer } from "../issuers/http.ts";
import type { KubernetesApi } from "../issuers/kubernetes-api.ts";
import { type CertificateCache, checkCacheName } from "./cache.ts";

interface Secret {
  metadata: { resourceVersion: string };
  data?: Record<string, string>;
}

const TIMEOUT_MS = 15_000;
const MAX_CONFLICTS = 20;

/** One Kubernetes Secret, with a key for each entry. It is made on the first write. */
export class SecretCache implements CertificateCache {
  readonly #api: KubernetesApi;
  readonly #namespace: string;
  readonly #name: string;
  #reading: Promise<unknown> = Promise.resolve();
  #nextRead: Promise<Secret | undefined> | undefined;
  #writing: Promise<unknown> = Promise.resolve();

  constructor(api: KubernetesApi, namespace: string, name: string) {
    this.#api = api;
    this.#namespace = namespace;
    this.#name = name;
  }

  async get(name: string): Promise<string | undefined> {
    const value = entryOf(await this.#read(), checkCacheName(name));
    return value === undefined ? undefined : Buffer.from(value, "base64").toString();
  }

  async put(name: string, text: string): Promise<void> {
    await this.#write(name, text, () => true);
  }

  add(name: string, text: string): Promise<boolean> {
    return this.#write(name, text, (exists) => !exists);
  }

  async delete(name: string): Promise<void> {
    await this.#write(name, undefined, (exists) => exists);
  }

  async list(): Promise<string[]> {
    return Object.keys((await this.#read())?.data ?? {}).sort();
  }

  /**
   * Anyone on the internet can make the edge look for a challenge, so one request at a time serves all who wait.
   * They wait for the next to start, since the one under way may predate a write.
   */
  #read(): Promise<Secret | undefined> {
    this.#nextRead ??= this.#reading.then(async () => {
      this.#nextRead = undefined;
      const answer = await this.#send("GET", `/${encodeURIComponent(this.#name)}`);
      return answer.status === 404 ? undefined : (jsonOf<Secret>(this.#checked(answer)) as Secret);
    });
    this.#reading = this.#nextRead.catch(() => {});
    return this.#nextRead;
  }

  /** One at a time, so that only other processes can cause a conflict. */
  async #write(name: string, text: string | undefined, wanted: (exists: boolean) => boolean): Promise<boolean> {
    checkCacheName(name);
    const value = text === undefined ? undefined : Buffer.from(text).toString("base64");
    const written = this.#writing.then(async () => {
      for (let conflicts = 0; ; conflicts++) {
        const secret = await this.#read();
        if (!wanted(entryOf(secret, name) !== undefined)) return false;
        const next = { metadata: { name: this.#name }, ...secret, data: { ...secret?.data, [name]: value } };
        const path = secret ? `/${encodeURIComponent(this.#name)}` : "";
        const answer = await this.#send(secret ? "PUT" : "POST", path, next);
        if (answer.status !== 409 || conflicts === MAX_CONFLICTS) return Boolean(this.#checked(answer));
      }
    });
    this.#writing = written.catch(() => {});
    return written;
  }

  #send(method: string, path: string, body?: object): Promise<HttpAnswer> {
    const secrets = `/api/v1/namespaces/${encodeURIComponent(this.#namespace)}/secrets`;
    return this.#api(method, secrets + path, body, AbortSignal.timeout(TIMEOUT_MS));
  }

  #checked(answer: HttpAnswer): HttpAnswer {
    if (answer.status < 300) return answer;
    const said = quoteAnswer(String(jsonOf<{ message: string }>(answer).message));
    const where = `Secret ${this.#namespace}/${this.#name}`;
    throw new PkiError("CACHE_FAILED", `cannot use ${where} as a certificate cache (HTTP ${answer.status}): ${said}`);
  }
}

function entryOf(secret: Secret | undefined, name: string): string | undefined {
  return secret?.data && Object.hasOwn(secret.data, name) ? secret.data[name] : undefined;
}
