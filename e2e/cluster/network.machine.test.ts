// What can be seen only from the node: the bytes between pods, the world outside the mesh, and IPv6.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { peer } from "../peers/path.ts";
import {
  apply,
  appManifests,
  changeMeshConfig,
  deployApp,
  get,
  HOST_ADDRESS,
  type TestPod,
  until,
  useNamespace,
} from "./testing/index.ts";

const namespace = useNamespace("network");
const outside = [0, 1].map(() => createServer((_, response) => response.end("outside")));
const [outsideUrl, excludedUrl] = await Promise.all(
  outside.map(async (server) => {
    await once(server.listen(0, HOST_ADDRESS), "listening");
    return `http://${HOST_ADDRESS}:${(server.address() as AddressInfo).port}`;
  }),
);
let web: TestPod;
let api: TestPod;
let bare: TestPod;
let pinned: TestPod;

beforeAll(async () => {
  const podAddress = { name: "HOST", valueFrom: { fieldRef: { fieldPath: "status.podIP" } } };
  [[web], [api], [bare], [pinned]] = await Promise.all([
    deployApp({
      namespace,
      name: "web",
      annotations: { "openservicemesh.io/outbound-port-exclusion-list": new URL(excludedUrl).port },
    }),
    deployApp({
      namespace,
      name: "api",
      container: { env: [{ name: "HOST", value: "0.0.0.0" }] },
      service: { ipFamilyPolicy: "RequireDualStack" },
    }),
    deployApp({ namespace, name: "bare", annotations: { "openservicemesh.io/sidecar-injection": "disabled" } }),
    deployApp({ namespace, name: "pinned", container: { env: [podAddress] } }),
  ]);
  for (const url of ["http://api", "http://bare"]) await web.untilReaches(url);
});

afterAll(() => {
  for (const server of outside) server.close();
});

const ipv6Of = (pod: TestPod) => pod.manifest.status.podIPs[1].ip;

test("a capture between the pods shows no plaintext", async () => {
  const filter = `host ${web.ip} and tcp and (port 8080 or port 9000)`;
  const tcpdump = spawn(peer("tcpdump"), [
    "-i",
    "any",
    "-n",
    "--immediate-mode",
    "-U",
    "-Z",
    "root",
    "-w",
    "-",
    filter,
  ]);
  onTestFinished(() => void tcpdump.kill());
  let [captured, messages] = ["", ""];
  tcpdump.stdout.on("data", (chunk) => {
    captured += chunk.toString("latin1");
  });
  tcpdump.stderr.on("data", (chunk) => {
    messages += chunk;
  });
  await until("tcpdump to listen", () => messages.includes("listening on"));

  expect((await web.call("http://api/secret-path", { method: "POST", body: "secret-body" })).body).toContain(
    "secret-body",
  );
  expect((await web.callTcp("api", 9000, "secret-bytes")).received).toBe("secret-bytes");
  // A call to an unmeshed pod shows that the capture would have seen plaintext, and that it has caught up.
  await web.call("http://bare/open-path");
  await until("the last call to be captured", () => captured.includes("/open-path"));
  expect(captured).toContain(`api.${namespace}.svc.cluster.local`);
  expect(captured).not.toMatch(/secret|spiffe/);
});

test("a dual-stack Service in front of an IPv4-only app serves callers of both families", async () => {
  const [v4, v6] = (await get("service", "api", "-n", namespace)).spec.clusterIPs;
  for (const host of [v4, `[${v6}]`])
    expect((await web.untilReaches(`http://${host}`)).body).toContain("spiffe://cluster.local/web/");
});

test("a Service that has only IPv6 addresses is reached with mutual TLS", async () => {
  const [, service] = appManifests({
    namespace,
    name: "six",
    service: { selector: { app: "web" }, ipFamilies: ["IPv6"] },
  });
  await apply(service);
  expect((await api.untilReaches("http://six")).body).toContain("spiffe://cluster.local/api/");
});

test("IPv6 is no way round the proxy", async () => {
  expect((await bare.call(`http://[${ipv6Of(bare)}]:8080`)).status).toBe(200);
  expect((await bare.call(`http://[${ipv6Of(web)}]:8080/over-six`)).status).not.toBe(200);
  expect(await web.seen()).not.toContain("/over-six");
  expect((await api.untilReaches(`http://[${ipv6Of(web)}]:8080`)).body).toContain("spiffe://cluster.local/api/");
});

test("outside addresses are reached while egress is enabled, and afterwards only on excluded ports", async () => {
  expect((await web.call(outsideUrl)).body).toBe("outside");
  onTestFinished(await changeMeshConfig({ traffic: { enableEgress: false } }));
  await until("egress to be refused", async () => (await web.call(outsideUrl)).body !== "outside");
  expect((await web.call(excludedUrl)).body).toBe("outside");
  expect((await web.call("http://api")).status).toBe(200);
});

test("an app that listens on the pod's address alone is reached in PodIP mode", async () => {
  expect((await web.call("http://pinned")).status).toBe(503);
  onTestFinished(await changeMeshConfig({ sidecar: { localProxyMode: "PodIP" } }));
  expect((await web.untilReaches("http://pinned")).headers["x-pod"]).toBe(pinned.name);
});
