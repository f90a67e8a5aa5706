import { describe, expect, test } from "vitest";
import type { EgressRule, IngressPolicy } from "../protocol/policy.ts";
import { compileEgress } from "./egress.ts";
import { compileIngress } from "./ingress.ts";

describe("egress", () => {
  const decide = (rule: Partial<EgressRule>, address: string, port = 443) =>
    compileEgress({
      passthrough: false,
      rules: [{ name: "shop/out", port: 443, protocol: "tcp", hosts: [], ranges: [], ...rule }],
    }).decide(address, port);
  const inspection = (...args: Parameters<typeof decide>) => {
    const decision = decide(...args);
    if (!decision.inspect) throw new Error("decided without a look");
    return decision;
  };

  test.each([
    ["192.0.2.0/24", "192.0.2.9", 443, true],
    ["192.0.2.0/24", "::ffff:192.0.2.9", 443, true],
    ["192.0.2.0/24", "192.0.3.9", 443, false],
    ["192.0.2.0/24", "192.0.2.9", 444, false],
    ["2001:db8::/32", "2001:db8::1", 443, true],
    ["0.0.0.0/0", "2001:db8::1", 443, false],
    ["::/0", "192.0.2.9", 443, false],
  ])("tcp to %s is decided at once for %s port %d", (range, address, port, allowed) => {
    expect(decide({ ranges: [range] }, address, port)).toMatchObject({ inspect: false, verdict: { allowed } });
  });

  test("https needs both the server name and the address", () => {
    const rule: Partial<EgressRule> = { protocol: "https", hosts: ["*.example.com"], ranges: ["192.0.2.0/24"] };
    const { checkServerName, verdict } = inspection(rule, "192.0.2.9");
    const names = ["API.example.com", "example.com", "badexample.com", undefined];
    expect(names.map((name) => checkServerName(name).allowed)).toEqual([true, false, false, false]);
    expect(verdict.allowed).toBe(false);
    expect(decide(rule, "198.51.100.1")).toMatchObject({ inspect: false, verdict: { allowed: false } });
  });

  test("http goes to the host that it names, and to no other port", () => {
    const { checkRequest, checkServerName } = inspection(
      { protocol: "http", port: 80, hosts: ["*.example.com"] },
      "198.51.100.1",
      80,
    );
    const hostFor = (authority?: string) =>
      checkRequest({ method: "GET", path: "/", authority, header: () => undefined }).host;
    expect(["a.example.com", "A.example.com:80"].map(hostFor)).toEqual(["a.example.com", "a.example.com"]);
    expect(["a.example.com:81", "evil.test/.example.com", undefined].map(hostFor)).toEqual([
      undefined,
      undefined,
      undefined,
    ]);
    expect(checkServerName("a.example.com").allowed).toBe(false);
  });
});

describe("ingress", () => {
  const ingress = (policy: Partial<IngressPolicy>) =>
    compileIngress({
      name: "shop/in",
      protocol: "http",
      principals: [],
      skipClientCertValidation: false,
      sniHosts: [],
      ...policy,
    });

  test("with no address to go by, plaintext admits nobody", () => {
    for (const sourceRanges of [undefined, []])
      expect(ingress({ sourceRanges }).check({ address: "192.0.2.9" }).allowed).toBe(false);
  });

  test("https needs the address, the server name and the principal together", () => {
    const { check } = ingress({
      protocol: "https",
      sourceRanges: ["192.0.2.0/24"],
      principals: ["gateway"],
      sniHosts: ["api"],
    });
    const good = { address: "192.0.2.9", tls: { serverName: "api", names: ["gateway"] } };
    expect(check(good).allowed).toBe(true);
    expect(check({ ...good, address: "192.0.3.9" }).reason).toContain("the address 192.0.3.9");
    expect(check({ ...good, tls: { ...good.tls, serverName: "web" } }).reason).toContain('the server name "web"');
    expect(check({ ...good, tls: { ...good.tls, names: ["other"] } }).reason).toContain('the principal "other"');
    expect(check({ ...good, tls: undefined }).reason).toContain("only TLS");
  });
});
