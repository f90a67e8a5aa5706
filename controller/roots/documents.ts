// The controller's own records: versioned JSON, each in a Secret of the control plane's namespace.
import type { z } from "zod";
import { Secret, secretData, secretValue } from "../../shared/api/core.ts";
import type { Store } from "../store/store.ts";

/** On every Secret that the controller keeps for itself. Its value says what the Secret is for. */
export const STATE_LABEL = "postern.mesh/state";

const KEY = "state.json";

export class DamagedDocument extends Error {
  override readonly name = "DamagedDocument";
}

export class Document<T extends { version: number }> {
  readonly name: string;
  readonly #store: Store;
  readonly #schema: z.ZodType<T>;
  readonly #onDamage: ((error: DamagedDocument) => void) | undefined;
  readonly #parsed = new WeakMap<Secret, T | undefined>();

  /** With `onDamage`, a record that cannot be read counts as absent. That suits one that mends itself. */
  constructor(store: Store, name: string, schema: z.ZodType<T>, onDamage?: (error: DamagedDocument) => void) {
    this.name = name;
    this.#store = store;
    this.#schema = schema;
    this.#onDamage = onDamage;
  }

  /** May be out of date. The same object for as long as the record is the same. */
  cached(): T | undefined {
    const secret = this.#store.get(Secret, this.#store.controlPlaneNamespace, this.name);
    if (secret && !this.#parsed.has(secret)) this.#parsed.set(secret, this.#parse(secret));
    return secret && this.#parsed.get(secret);
  }

  async fetch(): Promise<T | undefined> {
    const secret = await this.#store.fetch(Secret, this.#store.controlPlaneNamespace, this.name);
    return secret && this.#parse(secret);
  }

  /** `change` gets a copy of its own, and is called again if someone else wrote first. Undefined means no write. */
  async update(change: (current: T | undefined) => T | undefined): Promise<void> {
    const namespace = this.#store.controlPlaneNamespace;
    const patch = (current: Secret): { data: Record<string, string> } | undefined => {
      const next = change(this.#parse(current));
      const data = next && encode(next);
      return data && data[KEY] !== current.data[KEY] ? { data } : undefined;
    };
    while (!(await this.#store.update(Secret, namespace, this.name, patch))) {
      const first = change(undefined);
      if (!first) return;
      const metadata = { namespace, name: this.name, labels: { [STATE_LABEL]: "record" } };
      if ((await this.#store.createIfAbsent(Secret, { metadata, data: encode(first) })).created) return;
    }
  }

  subscribe(listener: () => void): () => void {
    return this.#store.subscribe(Secret, ({ namespace, name }) => {
      if (name === this.name && namespace === this.#store.controlPlaneNamespace) listener();
    });
  }

  #parse(secret: Secret): T | undefined {
    const value = parseJson(secretValue(secret, KEY)?.toString() ?? "");
    const parsed = this.#schema.safeParse(value);
    if (parsed.success) return parsed.data;
    const where = `Secret ${secret.metadata.namespace}/${this.name}`;
    if (typeof value?.version === "number" && value.version > 1) {
      throw new Error(`${where} has format ${value.version}, which a newer release wrote; run that release`);
    }
    const error = new DamagedDocument(`${where} is damaged; restore it, or delete it and it will be made again`);
    if (!this.#onDamage) throw error;
    this.#onDamage(error);
    return undefined;
  }
}

function encode(value: object): Record<string, string> {
  return secretData({ [KEY]: JSON.stringify(value) });
}

function parseJson(text: string): { version?: unknown } | undefined {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}
