// Remembers who called what while policy is not enforced, for `postern policy suggest`.
import { isPlainPath, pathOf, readingsOf } from "../../shared/policy/path.ts";
import { escapePattern } from "../../shared/policy/pattern.ts";
import type { CallerReport, TrafficReport } from "../../shared/protocol/policy.ts";

const MAX_CALLERS = 256;
/** Callers with no sidecar are told apart by address, so they get a share of their own to use up. */
const MAX_PLAINTEXT_CALLERS = 64;
/** Past this many routes a caller's paths are kept by their first segment only, and past twice as many, not at all. */
const EXACT_ROUTES = 48;
const MAX_PATH_LENGTH = 200;

/** Numbers, UUIDs and long hexadecimal strings: the next request will have another. */
const IDENTIFIER = /(?<=\/)(?:\d+|(?=[a-f-]*\d)[0-9a-f-]{16,})(?=\/|$)/gi;

interface Route {
  method: string;
  pathRegex: string;
  count: number;
}

/** One caller's traffic to one port. */
export class CallerTraffic {
  readonly #routes = new Map<string, Route>();
  #opaque = 0;
  #lastSeen = 0;
  #lastPath = "";
  #lastRoute: Route | undefined;

  /** A connection that is not HTTP. `now` is by the wall clock. */
  opaque(now: number): void {
    this.#opaque++;
    this.#lastSeen = now;
  }

  request(method: string, target: string, now: number): void {
    this.#lastSeen = now;
    const path = pathOf(target);
    if (path === this.#lastPath && method === this.#lastRoute?.method) {
      this.#lastRoute.count++;
    } else if (path.length <= MAX_PATH_LENGTH && isPlainPath(path)) {
      this.#lastRoute = this.#count(method, path);
      this.#lastPath = path;
    } else {
      // A policy must grant every reading of such a path.
      for (const reading of readingsOf(path) ?? [undefined]) this.#count(method, reading);
    }
  }

  report(): Pick<CallerReport, "lastSeen" | "opaque" | "requests"> {
    const requests = [...this.#routes.values()].map((route) => ({ ...route }));
    return { lastSeen: new Date(this.#lastSeen).toISOString(), opaque: this.#opaque, requests };
  }

  #count(method: string, path: string | undefined): Route {
    const route =
      (path !== undefined && path.length <= MAX_PATH_LENGTH && this.#find(method, patternFor(path), EXACT_ROUTES)) ||
      (path !== undefined && this.#find(method, prefixPatternFor(path), 2 * EXACT_ROUTES)) ||
      this.#find(method, ".*", 2 * EXACT_ROUTES + 16) ||
      this.#find("*", ".*", Number.POSITIVE_INFINITY)!;
    route.count++;
    return route;
  }

  #find(method: string, pathRegex: string, room: number): Route | undefined {
    const key = `${method} ${pathRegex}`;
    let route = this.#routes.get(key);
    if (!route && this.#routes.size < room && method.length <= 32) {
      // Copies, since a slice of a string would keep the whole head that it came from.
      route = structuredClone({ method, pathRegex, count: 0 });
      this.#routes.set(`${route.method} ${route.pathRegex}`, route);
    }
    return route;
  }
}

function patternFor(path: string): string {
  return escapePattern(path).replaceAll(IDENTIFIER, "[^/]+");
}

function prefixPatternFor(path: string): string {
  const end = path.indexOf("/", 1);
  return end === -1 || end > MAX_PATH_LENGTH ? ".*" : `${patternFor(path.slice(0, end))}/.*`;
}

export class TrafficRecorder {
  readonly #since = new Date().toISOString();
  readonly #callers = new Map<string, { source: string; plaintext: boolean; port: number; traffic: CallerTraffic }>();
  #plaintextCallers = 0;
  #truncated = false;

  /** Ask once for each connection. `source` is the caller's account or, for plaintext, its address. */
  forCaller(source: string, port: number, plaintext = false): CallerTraffic | undefined {
    const key = `${source} ${port}`;
    const known = this.#callers.get(key);
    if (known) return known.traffic;
    const meshCallers = this.#callers.size - this.#plaintextCallers;
    if (plaintext ? this.#plaintextCallers >= MAX_PLAINTEXT_CALLERS : meshCallers >= MAX_CALLERS) {
      this.#truncated = true;
      return undefined;
    }
    if (plaintext) this.#plaintextCallers++;
    const traffic = new CallerTraffic();
    this.#callers.set(key, { source, plaintext, port, traffic });
    return traffic;
  }

  report(): TrafficReport {
    const callers = [...this.#callers.values()]
      .map(({ traffic, ...caller }) => ({ ...caller, ...traffic.report() }))
      .filter(({ opaque, requests }) => opaque > 0 || requests.length > 0);
    return { version: 1, since: this.#since, callers, truncated: this.#truncated };
  }
}
