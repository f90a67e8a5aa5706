import { expect, test } from "vitest";
import { dashboardServer } from "./server.ts";
import { observeMesh } from "./snapshot.ts";

function metrics(ok: number, failed: number) {
  const api = 'envoy_cluster_name="shop/api|8080"';
  return [
    'postern_proxy_info{services="web,web-canary"} 1',
    `envoy_cluster_upstream_rq_xx{envoy_response_code_class="2",${api}} ${ok}`,
    `envoy_cluster_upstream_rq_xx{envoy_response_code_class="5",${api}} ${failed}`,
    `envoy_cluster_upstream_rq_time_bucket{le="10",${api}} 0`,
    `envoy_cluster_upstream_rq_time_bucket{le="20",${api}} ${ok + failed}`,
    `envoy_cluster_upstream_rq_time_bucket{le="+Inf",${api}} ${ok + failed}`,
    `envoy_cluster_upstream_rq_xx{envoy_response_code_class="2",envoy_cluster_name="shop/web|80|local"} ${ok}`,
  ].join("\n");
}

function observe() {
  const mesh = { now: 0, text: "" };
  const proxies = () => [
    { namespace: "shop", pod: "web-1", app: "x", scrape: async () => mesh.text },
    { namespace: "shop", pod: "job-1", app: "job", scrape: () => Promise.reject(new Error("refused")) },
  ];
  const take = observeMesh({ title: "test", proxies, roots: () => [] }, () => mesh.now);
  return (seconds: number, text: string) => {
    Object.assign(mesh, { now: seconds * 1000, text });
    return take();
  };
}

test("rates, errors and latency come from the change between scrapes, and a proxy that is down says why", async () => {
  const at = observe();
  await at(0, metrics(1000, 0));
  const { edges, services, proxies } = await at(10, metrics(1090, 10));
  expect(edges).toMatchObject([
    { from: "shop/web", to: "shop/api", traffic: { requestsPerSecond: 10, errorRatio: 0.1, p50Ms: 15 } },
  ]);
  expect(services.map(({ id }) => id)).toEqual(["shop/job", "shop/web", "shop/api"]);
  expect(proxies[0]).toMatchObject({ pod: "job-1", error: "refused" });
});

test("a restarted sidecar gives no negative rate", async () => {
  const at = observe();
  await at(0, metrics(1000, 0));
  expect((await at(10, metrics(50, 0))).total.requestsPerSecond).toBe(5);
});

test("the server only reads, and only for pages on loopback", async () => {
  const server = dashboardServer(() => observe()(0, ""));
  const status = async (method: "GET" | "POST", url: string, host = "127.0.0.1:3000") =>
    (await server.inject({ method, url, headers: { host } })).statusCode;
  expect(await status("GET", "/snapshot.json")).toBe(200);
  expect(await status("GET", "/")).toBe(200);
  expect(await status("POST", "/snapshot.json")).toBe(404);
  expect(await status("GET", "/snapshot.json", "localhost.example.com")).toBe(403);
});
