// Configuration travels as changes: whole sections, and single services. Parts are compared by identity when they are
// sent, and each is serialised once however many proxies share it.
import { isDeepStrictEqual } from "node:util";
import type { ProxyConfig } from "./config.ts";
import { encodeFrame } from "./frames.ts";
import type { ControllerMessage } from "./messages.ts";

type Services = ProxyConfig["services"];
type Message<Type> = Extract<ControllerMessage, { type: Type }>;

const NO_SERVICES: Services = {};
const NO_FRAME = Buffer.alloc(0);

const serialised = new WeakMap<object, string>();
/** By the services that a proxy is to have, then by those that it has. */
const serviceFrames = new WeakMap<Services, WeakMap<Services, Buffer>>();

/** The frames that take a proxy from `sent` to `next`, or undefined when nothing differs. */
export function encodeConfigChange(
  sent: ProxyConfig | undefined,
  next: ProxyConfig,
  sequence: number,
): Buffer | undefined {
  const sections = (Object.keys(next) as (keyof ProxyConfig)[])
    .filter((name) => name !== "services" && differs(sent?.[name], next[name]))
    .map((name) => `"${name}":${serialise(next[name])}`);
  const services = servicesFrame(sent?.services ?? NO_SERVICES, next.services);
  if (sections.length === 0 && services.length === 0) return undefined;
  const commit = encodeFrame(`{"type":"config","sequence":${sequence},"sections":{${sections.join()}}}`);
  return Buffer.concat([services, commit]);
}

function servicesFrame(sent: Services, next: Services): Buffer {
  if (sent === next) return NO_FRAME;
  const known = serviceFrames.get(next) ?? new WeakMap<Services, Buffer>();
  let frame = known.get(sent);
  if (!frame) {
    const changed = Object.keys(next)
      .filter((key) => differs(sent[key], next[key]!))
      .map((key) => `${JSON.stringify(key)}:${serialise(next[key]!)}`);
    const removed = Object.keys(sent).filter((key) => !next[key]);
    frame =
      changed.length + removed.length === 0
        ? NO_FRAME
        : encodeFrame(`{"type":"services","changed":{${changed.join()}},"removed":${JSON.stringify(removed)}}`);
    serviceFrames.set(next, known.set(sent, frame));
  }
  return frame;
}

function differs(sent: object | undefined, next: object): boolean {
  return sent !== next && (!sent || serialise(sent) !== serialise(next));
}

function serialise(part: object): string {
  let json = serialised.get(part);
  if (json === undefined) {
    json = JSON.stringify(part);
    serialised.set(part, json);
  }
  return json;
}

/** Puts one stream's changes back together. What is as it was keeps its object identity, across streams too. */
export class ConfigAssembler {
  #config: ProxyConfig | undefined;
  /** A stream begins with every service, so those left from the stream before are not carried over. */
  #staged: Services | undefined = {};

  constructor(last?: ProxyConfig) {
    this.#config = last;
  }

  stage({ changed, removed }: Message<"services">): void {
    const services = this.#staged ?? { ...this.#config?.services };
    for (const [key, service] of Object.entries(changed)) services[key] = reuse(this.#config?.services[key], service);
    for (const key of removed) delete services[key];
    this.#staged = services;
  }

  commit({ sections }: Message<"config">): ProxyConfig {
    const last = this.#config;
    const parts = Object.entries({ ...sections, ...(this.#staged && { services: this.#staged }) });
    const changed = parts.map(([name, part]) => [name, reuse<unknown>(last?.[name as keyof ProxyConfig], part)]);
    this.#staged = undefined;
    this.#config = { ...last, ...Object.fromEntries(changed) } as ProxyConfig;
    return this.#config;
  }
}

function reuse<T>(last: T | undefined, next: T): T {
  return isDeepStrictEqual(last, next) ? (last as T) : next;
}
