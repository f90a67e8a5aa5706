import { describe, expect, test } from "vitest";
import { parse } from "yaml";
import { parseDuration } from "../duration.ts";
import { LOCAL_KINDS } from "./kinds.ts";
import { readManifests } from "./manifests.ts";

const read = (content: string | Uint8Array) =>
  readManifests(Buffer.from(content), { kinds: LOCAL_KINDS, controlPlaneNamespace: "osm-system" });
const resources = (content: string | Uint8Array) => {
  const { manifests, errors } = read(content);
  return errors.length > 0 ? errors : manifests.map(({ resource }) => resource);
};

const SERVICE = `apiVersion: v1
kind: Service
metadata:
  name: api
  namespace: shop
spec:
  selector: {app: café}
  ports:
    - port: 80
`;

describe("a file gives the same result", () => {
  const json = JSON.stringify(parse(SERVICE), undefined, "\t");
  test.each<[string, string | Uint8Array]>([
    ["with a byte-order mark", `\uFEFF${SERVICE}`],
    ["as UTF-16 from PowerShell", Buffer.from(`\uFEFF${SERVICE.replaceAll("\n", "\r\n")}`, "utf16le")],
    ["as big-endian UTF-16 with no mark", Buffer.from(SERVICE, "utf16le").swap16()],
    ["among empty documents and comments", `---\n# first\n---\n\n---\n\uFEFF${SERVICE}...\n---\n`],
    ["indented with no-break spaces", SERVICE.replaceAll("\n  ", "\n\u00A0\u00A0")],
    ["with a no-break space after a key", SERVICE.replace("kind: ", "kind:\u00A0")],
    ["with anchors", SERVICE.replace("spec:", "x-base: &base {port: 80}\nspec:").replace("- port: 80", "- <<: *base")],
    ["as JSON", json],
    ["as a JSON array", `[${json}]`],
    ["as a List", `{"apiVersion": "v1", "kind": "List", "items": [${json}]}`],
    [
      "as a ServiceList",
      JSON.stringify({ apiVersion: "v1", kind: "ServiceList", items: [{ ...parse(SERVICE), kind: undefined }] }),
    ],
    [
      "beside others' kinds",
      `apiVersion: apps/v1\nkind: Deployment\nspec: {}\n---\napiVersion: serving.knative.dev/v1\nkind: Service\nspec: {}\n---\n${SERVICE}`,
    ],
    [
      "from kubectl get",
      `${SERVICE.replace("  name: api", "  name: api\n  creationTimestamp: null\n  labels:\n  managedFields: [{manager: x}]")}  sessionAffinity: None\nstatus: {loadBalancer: {}}\n`,
    ],
  ])("%s", (_, content) => {
    expect(resources(content)).toEqual(resources(SERVICE));
    expect(resources(content)).toMatchObject([{ spec: { selector: { app: "café" } } }]);
  });
});

describe("an error gives the line, the field and the fix", () => {
  test.each([
    [SERVICE.replace("selector", "selecter"), 7, "Service api: spec.selecter: unknown field; did you mean selector?"],
    [SERVICE.replace("80", '"80"'), 9, "Service api: spec.ports[0].port: must be a number, not text"],
    [SERVICE.replace("port: 80", "name: web"), 9, "Service api: spec.ports[0].port: is required"],
    [SERVICE.replace("café", "1.0"), 7, "Service api: spec.selector.app: must be text; put it in quotes"],
    [SERVICE.replace("name: api", "name: ../api"), 4, "metadata.name: must be lower-case"],
    [SERVICE.replace("Service", "Servcie"), 2, "kind: unknown kind; did you mean Service?"],
    [SERVICE.replace("Service", "Ｓｅｒｖｉｃｅ"), 2, "did you mean Service?"],
    [Buffer.from(SERVICE, "latin1"), 7, "save the file as UTF-8"],
    [
      Buffer.from(Uint32Array.from(`\uFEFF${SERVICE}`, (letter) => letter.charCodeAt(0)).buffer),
      1,
      "save the file as UTF-8",
    ],
    [SERVICE.replace("v1", "v2"), 1, "apiVersion: must be v1 for a Service"],
    [SERVICE.replace("apiVersion", "apiversion"), 1, "apiVersion: must be v1 for a Service"],
    [SERVICE.replace("kind", "Kind"), 1, "kind: is required"],
    [`${SERVICE}---\n${SERVICE.replace("  ports", "\tports")}`, 18, "not valid YAML"],
    [`${SERVICE}spec: {}\n`, 10, "not valid YAML: Map keys must be unique"],
    [`${SERVICE}loop: &a [*a, *a]\n`, 10, "refers to itself"],
  ])("case %#", (content, line, message) => {
    expect(read(content).errors[0]).toEqual({ line, message: expect.stringContaining(message) });
  });
});

test("an error never quotes a Secret", () => {
  const secret = "apiVersion: v1\nkind: Secret\nmetadata: {name: a}\n";
  for (const rest of [
    "data: {key: hunter2!}",
    "stringData:\n  key: hunter2: x",
    "stringData: {key: *hunter2}",
    "stringData:\n  key: |hunter2",
  ]) {
    const { errors } = read(secret + rest);
    expect(errors).not.toEqual([]);
    expect(JSON.stringify(errors)).not.toContain("hunter2");
  }
});

test("a slip in a namespace's annotations is pointed out", () => {
  const annotations = "{postern.mesh/access-mode: audti, postern.mesh/onboardng: enabled}";
  const { warnings } = read(`apiVersion: v1\nkind: Namespace\nmetadata: {name: a, annotations: ${annotations}}`);
  expect(warnings.map(({ message }) => message)).toEqual([
    expect.stringContaining("read as enforce"),
    expect.stringContaining("did you mean postern.mesh/onboarding?"),
  ]);
});

test("anchors cannot blow a small file up", () => {
  const levels = Array.from(
    { length: 12 },
    (_, level) => `l${level + 1}: &l${level + 1} [${`*l${level}, `.repeat(9)}]`,
  );
  expect(read(`${SERVICE}l0: &l0 [a]\n${levels.join("\n")}`).errors[0]?.message).toContain("alias");
});

test("a file that is none of ours is passed over, even when it is broken", () => {
  expect(read('{"name": "app", "scripts": {}}')).toEqual({ manifests: [], errors: [], warnings: [] });
  expect(read("{ // comment\n a: [")).toMatchObject({ errors: [], warnings: { 0: { line: 2 } } });
});

describe("settings", () => {
  const check = (kind: string, spec: object, metadata: object = { name: "a", namespace: "shop" }) => {
    const { apiVersion } = LOCAL_KINDS.find((known) => known.kind === kind)!;
    const { errors, warnings } = read(
      JSON.stringify({
        apiVersion,
        kind,
        metadata: kind === "MeshConfig" ? { name: "osm-mesh-config" } : metadata,
        spec,
      }),
    );
    return {
      errors: errors.map(({ message }) => message).join(),
      warnings: warnings.map(({ message }) => message).join(),
    };
  };
  const account = { kind: "ServiceAccount", name: "web", namespace: "shop" };
  const backend = (protocol: string) => [{ name: "api", port: { number: 80, protocol } }];
  const host = "api.shop.svc.cluster.local";
  const retry = (retryOn: string) => ({
    source: account,
    destinations: [{ kind: "Service", name: "api", namespace: "shop" }],
    retryPolicy: { retryOn },
  });

  test.each<[string, object, string]>([
    [
      "MeshConfig",
      { traffic: { enablePermissiveTrafficPolicy: false } },
      "did you mean enablePermissiveTrafficPolicyMode?",
    ],
    ["MeshConfig", { traffic: { inboundExternalAuthorization: { enable: true } } }, "requests would pass unchecked"],
    ["MeshConfig", { sidecar: { tlsMaxProtocolVersion: "TLSv1_2" } }, "TLS 1.3 only"],
    ["MeshConfig", { certificate: { serviceCertValidityDuration: "9s" } }, "10s or more"],
    ["MeshConfig", { certificate: { serviceCertValidityDuration: "1d" } }, "must be a duration"],
    ["HTTPRouteGroup", { matches: [{ name: "a", pathRegx: "/a" }] }, "did you mean pathRegex?"],
    ["HTTPRouteGroup", { matches: [{ name: "a", pathRegex: "(?=a)" }] }, "is not an RE2 pattern"],
    ["HTTPRouteGroup", { matches: [{ name: "a", methods: ["get"] }] }, "did you mean GET?"],
    [
      "TrafficTarget",
      { destination: { ...account, namespace: "other" }, sources: [] },
      "move it to the namespace other",
    ],
    [
      "IngressBackend",
      { backends: backend("https"), sources: [{ kind: "IPRange", name: "10.0.0.0/8" }] },
      "https needs an AuthenticatedPrincipal",
    ],
    [
      "IngressBackend",
      { backends: backend("http"), sources: [{ kind: "AuthenticatedPrincipal", name: "a" }] },
      "needs a Service or IPRange",
    ],
    ["Retry", retry("5xx,gateway-eror"), "did you mean gateway-error?"],
    ["UpstreamTrafficSetting", { host, rateLimit: { global: { http: { failOpen: false } } } }, "may not fail open"],
    [
      "Workload",
      { adminPort: 9000, outbound: [{ listen: "localhost:9000", service: "api", port: 80 }] },
      "port 9000 is used twice",
    ],
  ])("%s %j is refused", (kind, spec, message) => {
    expect(check(kind, spec).errors).toContain(message);
  });

  const group = (patterns: string[]) => ({ matches: patterns.map((pathRegex, n) => ({ name: `m${n}`, pathRegex })) });

  test.each<[string, string, object]>([
    ["repeats", "HTTPRouteGroup", group([".{1000}".repeat(200)])],
    ["nested repeats", "HTTPRouteGroup", group([`((${"a".repeat(200)}){30}){1,30}`])],
    ["repeats behind a quoted bracket", "HTTPRouteGroup", group([`\\Q[\\E(${"a".repeat(200)})(?i){1000}]`])],
    ["many patterns", "HTTPRouteGroup", group(Array(200).fill(".{1000}"))],
    ["folded ranges", "HTTPRouteGroup", group([`(?i)${"[a-\\x{10FFFF}]".repeat(30)}`])],
    ["a header's", "HTTPRouteGroup", { matches: [{ name: "a", headers: [{ a: ".{1000}".repeat(200) }] }] }],
    ["a rate limit's", "UpstreamTrafficSetting", { host, httpRoutes: [{ path: ".{1000}".repeat(200) }] }],
  ])("patterns that would stall the controller are refused: %s", (_, kind, spec) => {
    expect(check(kind, spec).errors).toContain("too large to compile");
  });

  test("a few hundred ordinary patterns are accepted", () => {
    const uuid = "[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}";
    const patterns = Array.from({ length: 200 }, (_, n) => `(?i)/v${n}/(users|teams)/${uuid}/[a-z]{1,255}`);
    expect(check("HTTPRouteGroup", group(patterns)).errors).toBe("");
  });

  test("a list has a limit, since rules compare its entries with one another", () => {
    const sources = (count: number) => ({ destination: account, sources: Array(count).fill(account) });
    expect(check("TrafficTarget", sources(5000)).errors).toBe("");
    expect(check("TrafficTarget", sources(5001)).errors).toContain("spec.sources: has more than 5000 entries");
  });

  test.each<[string, object, string]>([
    ["MeshConfig", { observability: { tracing: { enable: true } } }, "tracing.enable: has no effect"],
    ["MeshConfig", { certificate: { serviceCertValidityDuration: "10s" } }, "is under 10m"],
    [
      "TrafficTarget",
      { destination: account, sources: [account], rules: [{ kind: "HTTPRouteGroup", name: "a" }] },
      "grants no route",
    ],
    [
      "Egress",
      { sources: [account], hosts: ["db.example.com"], ports: [{ number: 5432, protocol: "TCP" }] },
      "every address is allowed",
    ],
    [
      "UpstreamTrafficSetting",
      { host, rateLimit: { global: { http: { domain: "a" } } } },
      "global rate limits are not implemented",
    ],
  ])("%s %j is accepted with a warning", (kind, spec, message) => {
    expect(check(kind, spec)).toEqual({ errors: "", warnings: expect.stringContaining(message) });
  });
});

test("durations are read as Go reads them", () => {
  expect(["1h30m", "1.5h", "20ms", "0", ".5s"].map(parseDuration)).toEqual([5_400_000, 5_400_000, 20, 0, 500]);
  expect(["", "5", "1d", "-1s", "1s ", "s"].map(parseDuration)).toEqual(Array(6).fill(undefined));
});
