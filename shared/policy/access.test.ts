import fc from "fast-check";
import { describe, expect, test } from "vitest";
import type { AccessPolicy, Grant, HttpRoute } from "../protocol/policy.ts";
import { compileAccess } from "./access.ts";
import type { PolicyRequest } from "./routes.ts";

const route = (pathRegex: string, rest: Partial<HttpRoute> = {}): HttpRoute => ({
  name: "group/match",
  pathRegex,
  methods: [],
  headers: {},
  ...rest,
});
const grant = (routes?: HttpRoute[]): Grant => ({ target: "shop/api", sources: ["shop/web"], routes });
const access = (grants: Grant[], mode: AccessPolicy["mode"] = "enforce") =>
  compileAccess({ mode, allowPlaintext: false, destination: "shop/api", port: 8080, grants });
const request = (path: string, method = "GET", headers: Record<string, string> = {}) => ({
  method,
  path,
  authority: "api",
  header: (name: string) => headers[name],
});

test("a grant with no routes admits anything from its sources, and nothing from others", () => {
  const policy = access([grant()]);
  expect(policy.forCaller("shop/web").fixed).toMatchObject({
    decision: "allowed",
    resources: ["TrafficTarget shop/api"],
  });
  expect(policy.forCaller("other/web").fixed).toMatchObject({
    allowed: false,
    reason: "no TrafficTarget lets other/web reach shop/api on port 8080",
    fix: "add a TrafficTarget with destination shop/api and source other/web",
  });
});

test("a route needs its method and all its headers, and shuts out what is not HTTP", () => {
  const caller = access([
    grant([route("/admin", { methods: ["POST"], headers: { "x-role": "staff|é", host: "api" } })]),
  ]).forCaller("shop/web");
  expect(caller.check(request("/admin?a=1", "POST", { "x-role": "staff" })).allowed).toBe(true);
  expect(caller.check(request("/admin", "POST", { "x-role": "\xc3\xa9" })).allowed).toBe(true);
  expect(caller.check(request("/admin", "GET", { "x-role": "staff" })).allowed).toBe(false);
  expect(caller.check(request("/admin", "POST", { "x-role": "guest,staff" })).allowed).toBe(false);
  expect(caller.check(request("/admin?token=secret", "POST")).reason).toMatch(
    /POST "\/admin" to shop\/api on port 8080 without a matching x-role header$/,
  );
  expect(caller.opaque.allowed).toBe(false);
});

test("audit mode passes what it would deny, with the same reason", () => {
  const [enforced, audited] = (["enforce", "audit"] as const).map((mode) =>
    access([grant([route("/a")])], mode)
      .forCaller("shop/web")
      .check(request("/b")),
  );
  expect(audited).toEqual({ ...enforced, allowed: true, decision: "audited" });
});

test.each(["permissive", "audit", "enforce"] as const)(
  "in %s mode, a certificate that names no workload is denied",
  (mode) => {
    expect(access([grant()], mode).forCaller(undefined).fixed?.allowed).toBe(false);
  },
);

describe("under a rule for /public/.*", () => {
  const caller = access([grant([route("/public/.*")])]).forCaller("shop/web");

  test.each([
    "/public/../admin",
    "/public/%2e%2E/admin",
    "/public/.%2e/admin",
    "/public/..%2fadmin",
    "/public/%252e%252e%252fadmin",
    "/public//../admin",
    "/public/a//../../admin",
    "/public/..\\admin",
    "/public/..%5cadmin",
    "/public/..;x=1/admin",
    "/public/..",
    "/public/..#x",
    "/public/..%00",
    "/admin/../public/a",
    "/public%2fa",
    "//public/a",
    "/admin?/public/a",
    "http://api/public/../admin",
    "http://api?/public/a",
  ])("%s is denied", (path) => {
    expect(caller.check(request(path)).allowed).toBe(false);
  });

  test.each([
    "/public/a%20b",
    "/public/a%2Fb",
    "/public//a",
    "/public/a/../b",
    "/public/.well-known",
    "/public/a;v=1",
    "/%70ublic/a",
    "/public/?to=/../admin",
    "http://api/public/a",
  ])("%s is allowed", (path) => {
    expect(caller.check(request(path)).allowed).toBe(true);
  });

  test("no allowed path leads elsewhere for a URL parser, before or after decoding", () => {
    const pieces = fc.constantFrom("/", "/", "..", ".", "%2e", "%2F", "%5c", "\\", ";", "a", "admin");
    fc.assert(
      fc.property(fc.array(pieces, { maxLength: 8 }), (parts) => {
        const path = `/public/${parts.join("")}`;
        fc.pre(caller.check(request(path)).allowed);
        for (const read of [path, decodeURIComponent(path)])
          expect(new URL(read, "http://api").pathname).toMatch(/^\/public\//);
      }),
      { seed: 7, numRuns: 1000 },
    );
  });
});

test.each(["api/admin?", "api/admin#", "api\\admin?", "api?", ""])(
  "the host %j, which would change the path in a URL built from the two, passes only a rule for every path",
  (host) => {
    const check = (pattern: string, sent: PolicyRequest) =>
      access([grant([route(pattern)])])
        .forCaller("shop/web")
        .check(sent);
    expect(new URL(`http://${host}/public/admin`).pathname).not.toMatch(/^\/public/);
    const asAuthority = { ...request("/public/admin"), authority: host };
    // With an absolute target, the authority is the target's, and the app may still read the header.
    const asHeader = request("/public/admin", "GET", { host });
    for (const sent of [asAuthority, asHeader]) {
      expect(check("/public/.*", sent)).toMatchObject({ allowed: false, reason: expect.stringContaining("its host") });
      expect(check(".*", sent).allowed).toBe(true);
    }
  },
);

test("a rule for a host holds for the Host header too, where an absolute target names another", () => {
  const caller = access([grant([route(".*", { headers: { host: "api" } })])]).forCaller("shop/web");
  expect(caller.check(request("/", "GET", { host: "api" })).allowed).toBe(true);
  expect(caller.check(request("/", "GET", { host: "admin" })).allowed).toBe(false);
});

test("a path with very many readings passes only a rule for every path", () => {
  const path = "/public/a;b/%252e/%2F\\//../c%00d#e";
  const verdict = (pattern: string) =>
    access([grant([route(pattern)])])
      .forCaller("shop/web")
      .check(request(path));
  expect(verdict("/public/.*").reason).toContain("too many ways");
  expect(verdict(".*").allowed).toBe(true);
});
