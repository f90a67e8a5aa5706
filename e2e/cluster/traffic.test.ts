import { beforeAll, expect, onTestFinished, test } from "vitest";
import { resource } from "../local/testing/manifests.ts";
import {
  apply,
  appManifests,
  deployApp,
  kubectl,
  podTemplate,
  readyPods,
  type TestPod,
  until,
  useNamespace,
} from "./testing/index.ts";

const namespace = useNamespace("traffic");
const unmeshed = { "openservicemesh.io/sidecar-injection": "disabled" };
let web: TestPod;
let api: TestPod;
let bare: TestPod;

const echoOf = ({ body }: { body: string }) => JSON.parse(body);
const callerOf = (answer: { body: string }) => echoOf(answer).headers["x-forwarded-client-cert"];

beforeAll(async () => {
  const [, headless] = appManifests({ namespace, name: "db", service: { clusterIP: "None" } });
  const spec = {
    serviceName: "db",
    replicas: 2,
    podManagementPolicy: "Parallel",
    selector: { matchLabels: { app: "db" } },
    template: podTemplate({ name: "db" }),
  };
  await apply([headless, { apiVersion: "apps/v1", kind: "StatefulSet", metadata: { namespace, name: "db" }, spec }]);
  [[web], [api], [bare]] = await Promise.all([
    deployApp({ namespace, name: "web" }),
    deployApp({ namespace, name: "api", labels: { tier: "mixed" } }),
    deployApp({ namespace, name: "bare", labels: { tier: "mixed" }, annotations: unmeshed }),
  ]);
  await web.untilReaches("http://api");
});

test("one app calls another by its Service and a named target port, and the server learns who called", async () => {
  const answer = await web.call("http://api/orders?id=1", { method: "POST", body: "hello" });
  expect(echoOf(answer)).toMatchObject({ pod: api.name, url: "/orders?id=1", body: "hello" });
  expect(callerOf(answer)).toContain(`spiffe://cluster.local/web/${namespace}`);
  expect(await web.callTcp("api", 9000, "over tcp")).toEqual({ received: "over tcp" });
});

test("an unmeshed pod is refused, by the Service and by the pod's address", async () => {
  for (const url of ["http://api/from-bare", `http://${api.ip}:8080/from-bare`])
    expect((await bare.call(url)).status).not.toBe(200);
  expect((await bare.callTcp(api.ip, 9000, "let me in")).received).not.toContain("let me in");
  expect(await api.seen()).not.toContain("/from-bare");
});

test("a pod is reached by its own address, with mutual TLS", async () => {
  expect(callerOf(await web.call(`http://${api.ip}:8080`))).toContain("/web/");
});

test("a pod calls itself by its Service, its address and localhost", async () => {
  expect(callerOf(await api.untilReaches("http://api"))).toContain("/api/");
  for (const host of [api.ip, "127.0.0.1"]) expect(echoOf(await api.call(`http://${host}:8080`)).pod).toBe(api.name);
});

test("a Service with meshed and unmeshed pods reaches both, and the meshed one only with mutual TLS", async () => {
  const [, service] = appManifests({ namespace, name: "mixed", service: { selector: { tier: "mixed" } } });
  await apply(service);
  await web.untilReaches("http://mixed");
  const callers = new Map();
  await until("answers from both pods", async () => {
    const answers = await Promise.all(Array.from({ length: 8 }, () => web.call("http://mixed/?delayMs=50")));
    for (const answer of answers)
      callers.set(answer.headers["x-pod"] ?? answer.error ?? answer.body, answer.status === 200 && callerOf(answer));
    return callers.size >= 2;
  });
  expect(Object.fromEntries(callers)).toEqual({ [api.name]: expect.stringContaining("/web/"), [bare.name]: undefined });
});

test("the admin routes answer on loopback only, and metrics on the pod's address", async () => {
  expect(await api.admin("/certs")).toContain("spiffe://cluster.local/api/");
  for (const caller of [bare, web]) expect((await caller.call(`http://${api.ip}:15000/certs`)).status).not.toBe(200);
  expect((await bare.call(`http://${api.ip}:15010/stats/prometheus`)).status).toBe(200);
  expect((await bare.call(`http://${api.ip}:15010/config_dump`)).status).toBe(404);
});

test("a StatefulSet member answers to its headless name under policy, also after its address has changed", async () => {
  const [before] = await readyPods(namespace, "db", 2);
  const account = (name: string) => ({ kind: "ServiceAccount", name, namespace });
  const annotate = (annotation: string) => kubectl(["annotate", "namespace", namespace, annotation]);
  const rules = [{ kind: "HTTPRouteGroup", name: "db", matches: ["rows"] }];
  await apply([
    resource("HTTPRouteGroup", "db", { matches: [{ name: "rows", pathRegex: "/rows" }] }, namespace),
    resource("TrafficTarget", "db", { destination: account("default"), sources: [account("web")], rules }, namespace),
  ]);
  await annotate("postern.mesh/access-mode=enforce");
  onTestFinished(async () => {
    await annotate("postern.mesh/access-mode-");
    await web.untilReaches("http://api");
  });
  const untilRefused = (from: TestPod, url: string, code: string) =>
    until(`${code} from ${url}`, async () => (await from.call(url)).headers["postern-error"] === code);
  const reachEach = async () => {
    for (const member of ["db-0", "db-1"]) {
      const url = `http://${member}.db:8080/rows`;
      await untilRefused(web, `http://${member}.db:8080/admin`, "access_denied");
      await untilRefused(api, url, "service_not_allowed");
      await web.untilReaches(url);
      for (const answer of await Promise.all([url, url, url, url].map((same) => web.call(same)))) {
        expect([echoOf(answer).pod, callerOf(answer)]).toEqual([member, expect.stringContaining("/web/")]);
      }
    }
  };
  await reachEach();
  await kubectl(["delete", "pod", "db-0", "-n", namespace]);
  const [after] = await readyPods(namespace, "db", 2);
  expect(after.ip).not.toBe(before.ip);
  await reachEach();
  expect((await bare.call("http://db-0.db:8080")).status).not.toBe(200);
});

test("a rolling update of the server under load fails no request", async () => {
  const loads = await Promise.all([
    web.startLoad({ url: "http://api/?delayMs=20" }),
    web.startLoad({ url: "http://api", mode: "fresh", method: "POST", body: "once" }),
  ]);
  await kubectl(["rollout", "restart", "deployment/api", "-n", namespace]);
  await kubectl(["wait", "--for=delete", `pod/${api.name}`, "-n", namespace, "--timeout=180s"]);
  const [next] = await readyPods(namespace, "api");
  for (const load of loads) {
    await until("answers from the new pod", async () => (await load.report()).pods[next.name] > 10);
    const { errors, pods } = await load.stop();
    expect(errors).toEqual([]);
    expect(Object.keys(pods)).toEqual([api.name, next.name]);
  }
});
