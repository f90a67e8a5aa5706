import type { HttpRoute } from "../protocol/policy.ts";
import { isPlainPath, pathOf, readingsOf } from "./path.ts";
import { compilePattern, MATCH_ALL, type Matcher } from "./pattern.ts";
import { quote } from "./verdict.ts";

const NOT_A_HOST = /^$|[/?#\\]/;

export interface PolicyRequest {
  readonly method: string;
  /** The request target, with its query. */
  readonly path: string;
  readonly authority: string | undefined;
  /** The name is in lower case. Values have one character a byte. */
  header(name: string): string | undefined;
}

export interface CompiledRoute<T> {
  methods: string[];
  path: Matcher;
  headers: { name: string; value: Matcher }[];
  result: T;
}

export function compileRoute<T>({ methods, pathRegex, headers }: HttpRoute, result: T): CompiledRoute<T> {
  return {
    methods,
    path: compilePattern(pathRegex),
    headers: Object.entries(headers).map(([name, pattern]) => ({ name, value: compileHeaderPattern(pattern) })),
    result,
  };
}

/** The result of the first route that matches, provided that every reading of the path matches some route. */
export function matchRoutes<T>(routes: readonly CompiledRoute<T>[], request: PolicyRequest): T | undefined {
  const path = pathOf(request.path);
  const hostIsPlain = !hostShiftsPath(request);
  if (hostIsPlain && isPlainPath(path)) return firstMatch(routes, request, path);
  const readings = hostIsPlain ? readingsOf(path) : undefined;
  if (!readings) return routes.find((route) => route.path === MATCH_ALL && matches(route, request, path))?.result;
  const results = readings.map((reading) => firstMatch(routes, request, reading));
  return results.includes(undefined) ? undefined : results[0];
}

/** A request that `matchRoutes` turned down, in words. The query is left out, since it may hold a secret. */
export function describeMiss<T>(routes: readonly CompiledRoute<T>[], request: PolicyRequest, to: string): string {
  const path = pathOf(request.path);
  const described = `${request.method} ${quote(path)} to ${to}`;
  if (hostShiftsPath(request)) return `${described}; its host is empty, or holds part of a path`;
  const readings = readingsOf(path);
  if (!readings) return `${described}; the path can be read in too many ways`;
  const missed = readings.find((reading) => firstMatch(routes, request, reading) === undefined) ?? path;
  if (missed !== path) return `${described}; a server may read the path as ${quote(missed)}`;
  const near = routes.find((route) => allowsMethod(route, request.method) && route.path(path));
  const header = near?.headers.find((wanted) => !matchesHeader(wanted, request));
  return header ? `${described} without a matching ${header.name} header` : described;
}

/** Many apps route by the URL `http://<host><path>`, in which such a host would choose the path. */
function hostShiftsPath(request: PolicyRequest): boolean {
  const host = request.header("host") ?? request.authority;
  return host !== undefined && NOT_A_HOST.test(host);
}

function firstMatch<T>(routes: readonly CompiledRoute<T>[], request: PolicyRequest, path: string): T | undefined {
  for (const route of routes) if (matches(route, request, path)) return route.result;
  return undefined;
}

function matches<T>(route: CompiledRoute<T>, request: PolicyRequest, path: string): boolean {
  if (!allowsMethod(route, request.method) || !route.path(path)) return false;
  for (const wanted of route.headers) if (!matchesHeader(wanted, request)) return false;
  return true;
}

function allowsMethod<T>({ methods }: CompiledRoute<T>, method: string): boolean {
  return methods.length === 0 || methods.includes(method);
}

function matchesHeader({ name, value }: { name: string; value: Matcher }, request: PolicyRequest): boolean {
  const sent = request.header(name);
  if (name !== "host") return sent !== undefined && value(sent);
  // An absolute target gives the authority, but some servers go by the header all the same.
  const { authority } = request;
  return authority !== undefined && value(authority) && (sent === undefined || sent === authority || value(sent));
}

function compileHeaderPattern(pattern: string): Matcher {
  const matcher = compilePattern(pattern);
  const isAscii = Buffer.byteLength(pattern) === pattern.length;
  return isAscii ? matcher : (bytes) => matcher(Buffer.from(bytes, "latin1").toString());
}
